import { join } from 'node:path'
import { quote } from 'shlex'
import { joinCommand } from '#client/command-lines'
import { withClient } from '#client/transport/connection'
import { describeError } from '#runtime/errors'
import { StorageLocation } from '#runtime/storage/location'
import { takeProcessLock } from '#runtime/storage/process-lock'
import { writeAtomically } from '#runtime/system/atomic-write'
import { ensureDirectory } from '#runtime/system/directories'
import { CA_SCHEMA } from '#services/ca/database'
import { MASTER_SCHEMA } from '#services/master/store/migrations'
import { type ClientSettings, clientFileIn, connectToMaster, formatClientFile } from '../credentials/client-file.ts'
import { createConsoleLink } from '../credentials/console-link.ts'
import { administratorOf, commandsOf } from '../local/control-plane.ts'
import { untilStopped } from '../local/foreground.ts'
import { Child } from '../local/supervised-process.ts'
import { note, print } from '../terminal/output.ts'
import { type ServerSettings, ServerShape } from './server-layout.ts'
import { installUnits, requireSystemd } from './systemd.ts'

export interface ServerOptions extends Partial<ServerSettings> {
  dir: string
  databaseUrl?: string
  systemd?: boolean
}

/** The folders get the URL, so that its password stands in no command line and no unit. */
async function useDatabase(directory: string, databaseUrl: string): Promise<void> {
  for (const schema of [CA_SCHEMA, MASTER_SCHEMA]) {
    const place = await StorageLocation.of(schema, { dir: join(directory, schema.service), databaseUrl })
    await (await place.connect()).destroy()
    await ensureDirectory(place.dir)
    await place.remember()
  }
}

/** A terminal is kept for what people read. Under systemd, the journal takes the logs. */
async function launch(shape: ServerShape, isQuiet: boolean): Promise<Child[]> {
  const { ca, master } = commandsOf(shape)
  const logs = join(shape.directory, 'log')
  if (isQuiet) await ensureDirectory(logs)
  return Object.entries({ ca, master: [...master, ...shape.hosts.flatMap((host) => ['--advertise', host])] }).map(
    ([name, parameters]) => new Child(name, parameters, isQuiet ? join(logs, `${name}.log`) : undefined),
  )
}

async function checkPublicUrl(client: ClientSettings): Promise<void> {
  await withClient(connectToMaster(client), (master) => master.me()).catch((error) =>
    note(`Warning: its name does not lead here from this machine. ${describeError(error)}`),
  )
}

async function welcome(shape: ServerShape, client: ClientSettings): Promise<void> {
  await checkPublicUrl(client)
  const [invitation, link] = await withClient(connectToMaster({ ...client, masterUrl: shape.ownUrl }), (master) =>
    Promise.all([master.createEnrolmentToken({}), createConsoleLink(master, client.masterUrl)]),
  )
  print(`The console is at ${link.url}

To enrol a machine, run this there as root, within an hour. "slapstack computer token" prints it for the next.
  ${joinCommand(invitation)}

For the command line here:
  export SLAPOS_CLIENT_CONFIGURATION=${quote(clientFileIn(shape.directory))}
`)
}

/** Only a start that names the server prints tokens, so that none reaches the journal. */
async function bringUp(shape: ServerShape, children: Child[], { name }: ServerOptions): Promise<void> {
  await Promise.all(children.map(({ ready }) => ready))
  const client = { ...administratorOf(shape), masterUrl: shape.publicUrl }
  await writeAtomically(clientFileIn(shape.directory), formatClientFile(client))
  if (name) await welcome(shape, client)
}

export async function serve(options: ServerOptions): Promise<void> {
  const { dir, databaseUrl, systemd } = options
  if (systemd) await requireSystemd()
  await ensureDirectory(dir)
  const unlock = takeProcessLock(join(dir, 'server.lock'), 'This server')
  const shape = await ServerShape.settle(dir, options)
  if (databaseUrl) await useDatabase(dir, databaseUrl)
  const children = await launch(shape, Boolean(systemd || process.stdout.isTTY))
  try {
    if (systemd) await bringUp(shape, children, options)
    else {
      await untilStopped(async () => {
        await bringUp(shape, children, options)
        print(`Ready at ${shape.publicUrl}. "slapstack server --dir ${quote(dir)}" resumes it.`)
      })
    }
  } finally {
    await Promise.all(children.map((child) => child.stop()))
    unlock()
  }
  if (systemd) await installUnits({ dir })
}
