import t from 'tap'
import { curl, eventually, processesIn } from '#test/processes'
import { ResilientService } from '#test/resilient-service'

const request = await ResilientService.start(t)
const store = await request('store', { '-sla-0-computer_guid': 'COMP-1', '-sla-1-computer_guid': 'COMP-2' })
const { cluster } = store
const options = ['--link', 'name=store', '--sla', 'computer_guid=COMP-3', '--wait']
const consumer = await cluster.json('request', 'consumer', 'builtin:hello', ...options)

/** The consumer greets its parameter "name", which is the link's URL. */
const linkUrl = async () => (await curl(consumer.connection.url)).replace('Hello, ', '')
const serverOfConsumer = () =>
  processesIn(consumer.instances[0].directory).filter(({ command }) => command.includes('server.mjs'))
const settled = (title) => eventually(async () => (await cluster.json('info', title)).status === 'ok')

/** Writes through the link, and returns what the active instance then holds. */
async function writtenThrough(url, text) {
  await eventually(() => store.put('file', text, url))
  return (await store.look()).get('file')
}

t.test('a link keeps one URL through every change of the active instance', async (t) => {
  const url = await linkUrl()
  const server = serverOfConsumer()
  t.equal(new URL(url).hostname, consumer.instances[0].address)
  t.equal(await writtenThrough(url, 'at first'), 'at first')

  await cluster.json('switchover', 'store')
  t.equal(await writtenThrough(url, 'after a switchover'), 'after a switchover')

  await settled('store')
  await store.backUp()
  await settled('consumer')
  const resumeAgent = await store.pause('COMP-3')
  await cluster.json('takeover', 'store')
  t.equal(await writtenThrough(url, 'without the agent'), 'without the agent')
  t.equal(store.group.epoch, 3)

  const resumeMaster = await store.pause('master')
  await resumeAgent()
  t.ok(await store.put('file', 'without the master', url))
  t.equal(await store.get('file'), 'without the master')
  await resumeMaster()

  await settled('consumer')
  t.equal(await writtenThrough(url, 'at last'), 'at last')
  t.same([await linkUrl(), serverOfConsumer(), server.length], [url, server, 1], 'the consumer never restarted')
})
