import pg from 'pg'
import { curl, parentPidOf, processesIn } from '#test/processes'
import { ResilientService } from '#test/resilient-service'
import { elapsedMs, median, memoryMb, report, scoped } from './measure.ts'
import { atMost } from './targets.ts'

const QUERIES = 5000

/** Returns the ids of a partition's HAProxy processes and of their keeper. */
function forwarderOf({ directory }) {
  const pids = processesIn(directory).flatMap(({ pid, command }) => (command.startsWith('haproxy') ? pid : []))
  if (pids.length === 0) throw new Error('No forwarder runs.')
  return [...new Set([...pids, ...pids.map(parentPidOf)])]
}

await scoped(async (t) => {
  const request = await ResilientService.start(t)
  const db = await request('db', { replication: 'dump' }, 'builtin:postgres')
  const link = (title) => db.cluster.json('request', title, 'builtin:hello', '--link', 'name=db:url', '--wait')
  const consumer = await link('first')
  const linkUrl = (await curl(consumer.connection.url)).replace('Hello, ', '')

  const clients = [db.url, linkUrl].map((connectionString) => new pg.Client({ connectionString }))
  for (const client of clients) {
    await client.connect()
    t.teardown(() => client.end())
  }
  // The two take turns, so that other load on the machine slows both alike.
  const times = [[], []]
  for (let round = 0; round < QUERIES; round++) {
    for (const [index, client] of clients.entries()) times[index].push(await elapsedMs(() => client.query('SELECT 1')))
  }
  const [direct, linked] = times.map(median)
  report(
    'A trivial PostgreSQL query',
    `median ${linked.toFixed(3)} ms through a link, ${direct.toFixed(3)} ms directly`,
    atMost(linked - direct, { floor: 0.5, aim: 0.2 }, ' ms more'),
  )

  const pids = forwarderOf(consumer.instances[0])
  const alone = memoryMb(pids, 'Pss')
  for (const title of ['second', 'third', 'fourth']) await link(title)
  report(
    "The memory of a link's forwarder and keeper (PSS)",
    `${alone.toFixed(1)} MB alone, ${memoryMb(pids, 'Pss').toFixed(1)} MB as one of four, ${memoryMb(pids, 'Pss_Anon').toFixed(1)} MB of it anonymous`,
    atMost(alone, { floor: 22, aim: 10 }, ' MB'),
  )
})
