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
import { LocalCluster } from './cluster.ts'
import { Demo } from './demo.ts'
import { untilStopped } from './foreground.ts'
import { ClusterLayout, type ClusterLayoutOptions, lockCluster } from './layout.ts'
import { localDemo, moveOffTakenPorts } from './local-demo.ts'
import { readyMessage } from './ready-message.ts'

export interface UpOptions extends ClusterLayoutOptions {
  dir?: string
  demo: boolean
}

const WAIT_OPTIONS = { timeoutMs: MINUTE, onProgress: note }

async function waitForNode({ master }: LocalCluster, computer: string): Promise<void> {
  for (const release of builtinReleases()) await waitForRelease(master, computer, release, WAIT_OPTIONS)
  try {
    await pollUntilDone(async () => {
      const { unreported } = await master.computer(computer)
      return unreported > 0 ? { reason: `${computer} is resuming ${formatCount(unreported, 'instance')}.` } : undefined
    }, WAIT_OPTIONS)
  } catch (error) {
    // One slow service must not take the cluster down with it.
    note(`${describeError(error)} "slapstack list" shows which.`)
  }
}

async function bringUp(cluster: LocalCluster, options: UpOptions, stopping: AbortSignal): Promise<void> {
  const { layout } = cluster
  const demo = new Demo(cluster.master, localDemo(layout))
  print(`Starting the CA and the master in ${layout.directory}...`)
  await cluster.startControlPlane()
  const stillRunning = await Promise.all(layout.computers.map((id) => servicesAreRunning(layout.nodeDirectory(id))))
  if (!stillRunning.includes(true)) await moveOffTakenPorts(cluster.master, layout)

  print(`Starting ${layout.computers.join(', ')}...`)
  const computers = await cluster.startNodes()
  function continueWithoutDemo(error: unknown): undefined {
    stopping.throwIfAborted()
    note(`The demo is not available: ${describeError(error)}`)
  }
  const deployed = options.demo ? demo.deployOnce().then(() => true, continueWithoutDemo) : false
  const [hasDemo] = await Promise.all([deployed, ...computers.map((computer) => waitForNode(cluster, computer))])
  const site = hasDemo ? await demo.site().catch(continueWithoutDemo) : undefined
  const { url } = await createConsoleLink(cluster.master, layout.masterUrl)
  print(readyMessage(layout, url, site, process.uptime()))
}

export async function runLocalCluster(options: UpOptions): Promise<never> {
  const directory = options.dir ?? defaultClusterDirectory()
  requirePlainPath(directory)
  installRuntimePrograms()
  process.umask(0o022)
  await ensureDirectory(directory)
  const unlock = lockCluster(directory)
  const cluster = new LocalCluster(await ClusterLayout.update(directory, options))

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
