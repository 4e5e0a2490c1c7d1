import { dirname } from 'node:path'
import { withClient } from '#client/transport/connection'
import { describeError, errorCode, UserError } from '#runtime/errors'
import { formatDuration } from '#runtime/formats/durations'
import { formatCount } from '#runtime/formats/units'
import { formatEndpoint } from '#runtime/system/address'
import { portInUse, probePort } from '#runtime/system/ports'
import { SECOND } from '#runtime/time'
import { MAX_SKEW_MS, type Overview } from '#types/overview'
import { connectToMaster, findClientFile, readClientFile } from '../credentials/client-file.ts'
import { defaultClusterDirectory } from '../default-directories.ts'
import { Shape } from '../local/layout.ts'
import { checkCertificate } from './certificates.ts'
import type { Checkup } from './diagnostic.ts'

function failed(name: string, status: Checkup['status'], error: unknown): Checkup {
  const remedy = error instanceof UserError ? error.remedy : undefined
  return {
    topic: 'cluster',
    name,
    status,
    found: error instanceof Error ? error.message : describeError(error),
    remedy,
  }
}

/** A running cluster holds its ports, and one that is to start needs them free. */
function checkPorts(shape: Shape, isRunning: boolean): Promise<Checkup[]> {
  return Promise.all(
    shape.ports.map(async (endpoint): Promise<Checkup> => {
      const about = { topic: 'port', name: formatEndpoint(endpoint) } as const
      const isFree = (await probePort(endpoint)) !== undefined
      if (isFree !== isRunning) return { ...about, status: 'ok', found: isFree ? 'free' : 'held by the cluster' }
      const { message, remedy } = portInUse(endpoint, '')
      if (!isFree) return { ...about, status: 'error', found: message, remedy }
      return { ...about, status: 'error', found: 'Nothing listens.', remedy: 'The output of "slapstack up" says why.' }
    }),
  )
}

function checkClock(skewMs: number): Checkup {
  const about = { topic: 'clock', name: 'this machine' } as const
  if (Math.abs(skewMs) <= MAX_SKEW_MS) {
    return { ...about, status: 'ok', found: `within ${MAX_SKEW_MS / SECOND} s of the master` }
  }
  const found = `It is ${formatDuration(Math.abs(skewMs))} ${skewMs > 0 ? 'ahead of' : 'behind'} the master.`
  return { ...about, status: 'warning', found, remedy: 'Run "timedatectl set-ntp true" on both machines.' }
}

function checkOverview({ now, findings }: Overview): Checkup[] {
  const checkups = [checkClock(Date.now() - Date.parse(now))]
  for (const { kind, severity, summary, detail, service, computer = '' } of findings) {
    if (kind !== 'clock' && kind !== 'certificate') continue
    checkups.push({
      topic: kind,
      name: service?.title ?? computer,
      status: severity,
      found: `${summary}.`,
      remedy: detail,
    })
  }
  const others = findings.length - (checkups.length - 1)
  if (others === 0) return checkups
  const found = `${formatCount(others, 'other problem')}.`
  return [
    ...checkups,
    { topic: 'cluster', name: 'services', status: 'warning', found, remedy: 'Run "slapstack status".' },
  ]
}

async function checkClient(clientFile: string): Promise<Checkup[]> {
  const settings = await readClientFile(clientFile)
  const shape = await Shape.stored(dirname(clientFile))
  const renewal = shape
    ? 'Start the cluster, which renews it.'
    : 'Ask an administrator for "slapstack user token" and the CA file, and run "slapstack login".'
  const checkups = [
    await checkCertificate('the CA', settings.caFile, renewal, Date.now()),
    await checkCertificate('yours', settings.certFile, renewal, Date.now()),
  ]
  const isRunning = shape?.isRunning() ?? true
  if (shape) checkups.push(...(await checkPorts(shape, isRunning)))
  const about = { topic: 'cluster', name: 'master' } as const
  if (!isRunning)
    return [...checkups, { ...about, status: 'warning', found: 'It is stopped.', remedy: 'Run "npm start".' }]
  try {
    const overview = await withClient(connectToMaster(settings), (master) => master.overview())
    return [
      ...checkups,
      { ...about, status: 'ok', found: `answers at ${settings.masterUrl}` },
      ...checkOverview(overview),
    ]
  } catch (error) {
    return [...checkups, failed('master', 'error', error)]
  }
}

export async function checkCluster(named: string | undefined): Promise<Checkup[]> {
  try {
    return await checkClient(await findClientFile(named))
  } catch (error) {
    if (errorCode(error) !== 'NO_CLUSTER') return [failed('client file', 'error', error)]
    return [
      ...(await checkPorts(Shape.usual(defaultClusterDirectory()), false)),
      failed('client file', 'warning', error),
    ]
  }
}
