import { median, report, scoped } from '../../bench/measure.ts'
import { FAULTS_PER_ROUND, round, startLoadedCluster } from './rounds.ts'

const FAULTS = Number(process.argv[2] ?? 500)

await scoped(async (t) => {
  const { cluster, load, injector } = await startLoadedCluster(t)
  const healings = []
  for (let number = 1; number <= FAULTS / FAULTS_PER_ROUND; number++) {
    const sparesDataPlane = number % 4 === 0
    console.log(`Round ${number}`)
    healings.push(
      await round(load, () => (sparesDataPlane ? injector.inControlPlane() : injector.any()), { sparesDataPlane }),
    )
    console.log(`  healed in ${(healings.at(-1) / 1000).toFixed(1)} s`)
  }
  await cluster.json('backup', 'verify', 'shop')
  const kinds = ['writes', 'requests', 'uploads', 'backups'].map((kind) => `${load[kind].acknowledged.length} ${kind}`)
  kinds.push(`${load.probe.before.epoch - 1} failovers`)
  const [usual, slowest] = [median(healings), Math.max(...healings)].map((ms) => (ms / 1000).toFixed(1))
  report(`${FAULTS} faults, with ${kinds.join(', ')}`, `healed in ${usual} s, and at most in ${slowest} s`)
})
