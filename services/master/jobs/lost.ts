import { SECOND, sleep } from '#runtime/time'
import type { LostJobOrder } from '#types/job'
import { markComputerDown } from '../computers/availability.ts'
import { refused } from '../errors.ts'
import { computerSubject, requireComputerRow } from '../store/computers.ts'
import { recordEvent } from '../store/events.ts'
import { type ActiveToMove, Evacuator } from './evacuation.ts'
import type { RunningJob } from './running-job.ts'
import { settledGroup, waitForActive } from './switchover.ts'

/** A running agent calls again as soon as its long poll is answered. */
const ANSWER_MS = 3 * SECOND

/** A mistyped id must not cost a healthy computer its newest data, so its agent is given a reason to call. */
async function listenFor(job: RunningJob, id: string): Promise<void> {
  await job.step(`Making sure that ${id} does not answer.`)
  const isDown = await job.write(async (change) => {
    if ((await requireComputerRow(change.db, id)).down_at !== null) return true
    await change.db.updateTable('computers').set({ silent_at: change.now }).where('id', '=', id).execute()
    await change.db.updateTable('supplies').set({ revision: change.revision() }).where('computer', '=', id).execute()
    change.wake(id)
    return false
  })
  if (!isDown) await sleep(ANSWER_MS, job.signal)
  job.signal.throwIfAborted()
}

function declareLost(job: RunningJob, id: string): Promise<void> {
  return job.write(async (change) => {
    const computer = await requireComputerRow(change.db, id)
    if (computer.silent_at > change.now) {
      const remedy = `Check the id. "slapstack computer drain ${id}" empties a computer that runs.`
      throw refused('COMPUTER_ALIVE', `${id} is not off: its agent has just called.`, remedy)
    }
    if (computer.lost) return
    await change.db.updateTable('computers').set({ lost: 1, open: 0 }).where('id', '=', id).execute()
    await recordEvent(change, 'computer.lost', computerSubject(computer))
    await markComputerDown(change, { ...computer, lost: 1 })
  })
}

async function takeOver(
  job: RunningJob,
  { owner, service, group }: ActiveToMove,
  acceptDataLoss?: boolean,
): Promise<void> {
  const { name, epoch } = group
  let current = await settledGroup(job, owner, service, name)
  if (current?.epoch === epoch) {
    await job.step(`Promoting a standby of ${service}.`)
    const order = { group: name, epoch, oldIsOff: true, acceptDataLoss }
    current = await job.dependencies.failover
      .takeOver(await job.serviceName(owner, service), order)
      .catch(async (error) => {
        // An election may have begun in the same moment.
        const elected = await settledGroup(job, owner, service, name)
        return elected?.epoch === epoch ? Promise.reject(error) : elected
      })
  }
  if (current) await waitForActive(job, owner, service, current)
}

/** Takes an operator's word that a machine is off for good, and promotes, moves or replaces all that was on it. */
export async function runLost(job: RunningJob): Promise<void> {
  const { computer: id, acceptDataLoss }: LostJobOrder = JSON.parse(job.row.request)
  const evacuator = await Evacuator.begin(job, 'lost')
  await listenFor(job, id)
  await declareLost(job, id)
  await evacuator.moveActives((active) => takeOver(job, active, acceptDataLoss))
  await evacuator.relocateAll()
  await evacuator.finish()
}
