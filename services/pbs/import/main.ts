import { Semaphore } from '#runtime/async/semaphore'
import { describeError, UserError } from '#runtime/errors'
import { liveJson } from '#runtime/system/live-json'
import type { RunningService } from '#runtime/system/service'
import { DAY, SECOND, sleep } from '#runtime/time'
import { type ImportProgress, ImportSettings, Seed, Version } from '#types/backup'
import { LeaseRequest, type StandbyStatus, StopImportsOrder } from '#types/failover'
import { Member } from '../member/context.ts'
import { Importer } from './importer.ts'
import { LeaseWitness } from './lease-witness.ts'
import { Reporter } from './reporter.ts'
import { addTakeoverPage } from './takeover.ts'

/** How long the PBS is kept waiting. It then does its other jobs, and asks again. */
const PATIENCE_MS = SECOND

interface Run {
  version: Version
  /** Resolves to what went wrong, if anything did. */
  ended: Promise<string | undefined>
}

/** Follows the one import that is under way, across the calls of the PBS. */
class Progress {
  private run: Run | undefined

  constructor(private readonly apply: (version: Version) => Promise<void>) {}

  async ask(version: Version): Promise<ImportProgress> {
    this.run ??= { version, ended: this.apply(version).then(() => undefined, describeError) }
    const { run } = this
    const failure = await Promise.race([run.ended, sleep(PATIENCE_MS).then(() => null)])
    if (failure === null) return { isApplied: false }
    if (this.run === run) this.run = undefined
    if (run.version.id !== version.id || run.version.history !== version.history) return { isApplied: false }
    if (failure) throw new UserError({ code: 'IMPORT_FAILED', status: 500, message: failure })
    return { isApplied: true }
  }
}

export async function startImport(settingsFile: string): Promise<RunningService> {
  const member = await Member.open(liveJson(settingsFile, ImportSettings))
  const { state, settings } = member
  const importer = new Importer(member)
  await importer.tidy()
  const turnstile = new Semaphore(1, DAY)
  const reporter = new Reporter(member)
  function inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = turnstile.run(work)
    // The caller need not wait for this.
    turnstile.run(() => importer.tidy()).catch((error) => member.log.warn(describeError(error)))
    return result
  }
  const told = (): { epoch: number; aborted: number } => ({
    epoch: Number(settings().epoch),
    aborted: Number(settings().aborted),
  })
  const voucher = new LeaseWitness(told, (await state.get('sealedFor')) ?? 0, performance.now())
  async function applyAndReport(version: Version): Promise<void> {
    const before = await state.get('applied')
    try {
      await importer.apply(version)
    } finally {
      if ((await state.get('applied'))?.id !== before?.id) await reporter.report()
    }
  }
  let applying: Version | null = null
  const progress = new Progress(async (version) => {
    if (voucher.isSealed) throw new Error('It takes no backup while it is being promoted.')
    applying = version
    await inTurn(() => applyAndReport(version)).finally(() => {
      applying = null
    })
  })
  async function status(): Promise<StandbyStatus> {
    // In this order, an import that ends meanwhile is still shown as running.
    return { applying, applied: (await state.get('applied')) ?? null, ...voucher.times(performance.now()) }
  }

  await member.serve({
    addRoutes(app) {
      app.post('/v1/imports', { config: { access: ['pbs'] }, schema: { body: Version } }, ({ body }) =>
        progress.ask(body),
      )
      app.get('/v1/standby', { config: { access: ['master'] } }, status)
      app.post(
        '/v1/seals',
        { config: { access: ['master'] }, schema: { body: StopImportsOrder } },
        async ({ body }) => {
          await state.set({ sealedFor: voucher.stopImports(body.operation) })
          return status()
        },
      )
      app.post('/v1/leases', { config: { access: ['export'] }, schema: { body: LeaseRequest } }, async ({ body }) =>
        voucher.answer(body, performance.now()),
      )
      addTakeoverPage(app, member)
      app.post('/v1/seeds', { config: { access: ['master'] }, schema: { body: Seed } }, async ({ body }) => ({
        warnings: await inTurn(() => importer.seed(body)),
      }))
    },
    failure: async () => importer.failure,
    onNewSettings: () => reporter.wake(),
  })

  return { stop: () => member.stop(() => Promise.all([reporter.stop(), turnstile.run(async () => undefined)])) }
}
