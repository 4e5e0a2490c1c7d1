import { pollUntilDone, waitForRelease } from '#client/workflows/waiting'
import { describeError } from '#runtime/errors'
import { formatCount } from '#runtime/formats/units'
import { builtinReleases } from '#runtime/installation'
import { ensureDirectory } from '#runtime/system/directories'
import { MINUTE } from '#runtime/time'
import { requirePlainPath } from '#services/node/state/layout'
import { servicesAreRunning } from '#services/node/supervisor/without-agent'
import { installRuntimePrograms } from '../../../scripts/system-packages.js'
import { createConsoleLink } from '../credentials/console-link.ts'
import { defaultClusterDirectory } from '../default-directories.ts'
import { note, print } from '../terminal/output.ts'
import { Cluster } from './cluster.ts'
import { Demo } from './demo.ts'
import { untilStopped } from './foreground.ts'
import { lockCluster, Shape, type ShapeOptions } from './layout.ts'
import { localDemo, moveOffTakenPorts } from './local-demo.ts'
import { welcome } from './ready-message.ts'

export interface UpOptions extends ShapeOptions {
  dir?: string
  demo: boolean
}

const patience = { timeoutMs: MINUTE, onProgress: note }

async function waitForNode({ master }: Cluster, computer: string): Promise<void> {
  for (const release of builtinReleases()) await waitForRelease(master, computer, release, patience)
  try {
    await pollUntilDone(async () => {
      const { unreported } = await master.computer(computer)
      return unreported > 0 ? { reason: `${computer} is resuming ${formatCount(unreported, 'instance')}.` } : undefined
    }, patience)
  } catch (error) {
    // One slow service must not take the cluster down with it.
    note(`${describeError(error)} "slapstack list" shows which.`)
  }
}

async function bringUp(cluster: Cluster, options: UpOptions, stopping: AbortSignal): Promise<void> {
  const { shape } = cluster
  const demo = new Demo(cluster.master, localDemo(shape))
  print(`Starting the CA and the master in ${shape.directory}...`)
  await cluster.startControlPlane()
  const survivors = await Promise.all(shape.computers.map((id) => servicesAreRunning(shape.nodeDirectory(id))))
  if (!survivors.includes(true)) await moveOffTakenPorts(cluster.master, shape)

  print(`Starting ${shape.computers.join(', ')}...`)
  const computers = await cluster.startNodes()
  function doWithoutDemo(error: unknown): undefined {
    stopping.throwIfAborted()
    note(`The demo is not available: ${describeError(error)}`)
  }
  const deployed = options.demo ? demo.deployOnce().then(() => true, doWithoutDemo) : false
  const [hasDemo] = await Promise.all([deployed, ...computers.map((computer) => waitForNode(cluster, computer))])
  const site = hasDemo ? await demo.site().catch(doWithoutDemo) : undefined
  const { url } = await createConsoleLink(cluster.master, shape.masterUrl)
  print(welcome(shape, url, site, process.uptime()))
}

export async function up(options: UpOptions): Promise<never> {
  const directory = options.dir ?? defaultClusterDirectory()
  requirePlainPath(directory)
  installRuntimePrograms()
  process.umask(0o022)
  await ensureDirectory(directory)
  const unlock = lockCluster(directory)
  const cluster = new Cluster(await Shape.settle(directory, options))

  try {
    await untilStopped((stopping) => bringUp(cluster, options, stopping))
    print('\nStopping...')
  } finally {
    await cluster.stop()
    unlock()
  }
  print('Stopped. The same command resumes the cluster.')
  process.exit(0)
}
