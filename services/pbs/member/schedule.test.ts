import t from 'tap'
import { backupSchedule, nextScheduledRun } from './schedule.ts'

const next = (schedule) =>
  new Date(nextScheduledRun(backupSchedule({ schedule }), Date.UTC(2030, 0, 1, 4))).toISOString()

t.test('a schedule names times in UTC, and must go on naming them', async (t) => {
  t.equal(next('30 3 * * *'), '2030-01-02T03:30:00.000Z')
  for (const schedule of ['0 0 30 2 *', '2031-01-01T00:00:00', 'often'])
    t.throws(() => next(schedule), /resiliency-backup-periodicity .* is unusable/)
})
