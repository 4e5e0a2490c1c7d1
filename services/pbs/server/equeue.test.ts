import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { pino } from 'pino'
import t from 'tap'
import { eventually } from '#test/processes'
import { scratch } from '#test/scratch'
import { MemberState } from '../member/state.ts'
import { Equeue } from './equeue.ts'
import { JobJournal } from './journal.ts'

async function openQueue(t, directory, work, limitMs = 60_000, background = []) {
  const { db } = await MemberState.open(directory)
  const log = pino({ enabled: false })
  const journal = new JobJournal(db, join(directory, 'equeue.log'), log)
  const queue = new Equeue({ work, other: work }, { db, journal, log, background, timeLimitMs: () => limitMs })
  t.teardown(() => queue.stop().then(() => db.destroy()))
  return queue
}

t.test('requests made during a run merge into one more run', async (t) => {
  const endings = []
  const queue = await openQueue(t, scratch(t), () => new Promise((resolve) => endings.push(resolve)))
  await queue.request('work', 'urgent')
  await eventually(() => endings.length === 1)
  for (const _again of [1, 2, 3]) await queue.request('work', 'urgent')
  endings[0]({})
  await eventually(() => endings.length === 2)
  endings[1]({})
  await eventually(async () => (await queue.jobs()).length === 0)
  t.equal(endings.length, 2)
})

t.test('a failing job is retried, outlives its queue, and is logged', async (t) => {
  const directory = scratch(t)
  const first = await openQueue(t, directory, () => Promise.reject(new Error('no luck')))
  await first.request('work', 'urgent')
  await eventually(async () => (await first.jobs())[0].failures >= 2)
  await first.stop()

  const second = await openQueue(t, directory, async () => ({ done: 'done at last' }))
  await eventually(async () => (await second.jobs()).length === 0)
  const log = readFileSync(join(directory, 'equeue.log'), 'utf8').replace(/^\S+ - /gm, '')
  t.equal(log, 'ERROR - work: failed, and will be retried: no luck\nINFO - work: done at last\n')
})

t.test('one job runs at a time, and for a limited time', async (t) => {
  let running = 0
  const concurrency = []
  async function hang(signal) {
    concurrency.push(++running)
    await once(signal, 'abort')
    running -= 1
    throw new Error('interrupted')
  }
  const queue = await openQueue(t, scratch(t), hang, 20)
  for (const name of ['work', 'other']) await queue.request(name, 'urgent')
  const third = await eventually(async () => (await queue.jobs()).find(({ failures }) => failures >= 3))
  t.equal(third.error, 'It did not end within 0.02 s.')
  await queue.request(third.name, 'routine')
  t.ok((await queue.jobs()).find(({ name }) => name === third.name).failures >= 3, 'a routine request keeps the delay')
  t.same([...new Set(concurrency)], [1])
})

t.test('no job waits for one in the background', async (t) => {
  const hang = (signal) => once(signal, 'abort').then(() => ({}))
  const queue = await openQueue(t, scratch(t), hang, 60_000, ['other'])
  for (const name of ['other', 'work']) await queue.request(name, 'urgent')
  await eventually(() => queue.running.size === 2)
  t.same([...queue.running.keys()].sort(), ['other', 'work'])
})
