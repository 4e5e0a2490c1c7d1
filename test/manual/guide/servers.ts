import t from 'tap'
import { createNetwork, IPV4 } from '#test/network'
import { testPage } from './runner.ts'
import { Shell } from './shell.ts'
import { SERVER_PAGES } from './tours.ts'

const addMachine = await createNetwork(t)
const master = await Shell.open(t, await addMachine(0))
const node1 = await Shell.open(t, await addMachine(1))
const node2 = await Shell.open(t, await addMachine(2))
const node3 = await Shell.open(t, await addMachine(3))
const spare = await Shell.open(t, await addMachine(4))
const laptop = await Shell.open(t, await addMachine(5), '/home/ada')

async function join(shell) {
  const { number } = shell.machine
  const [command] = /slapstack join .*/.exec(await master.output('slapstack computer token'))
  await shell.start(`${command} --title node${number} --address ${IPV4}.${number}.11-${IPV4}.${number}.20`)
}

const events = {
  async 'two more nodes join'() {
    await join(node2)
    await join(node3)
  },
  'the agent of node3 stops': () => node3.pressCtrlC(),
  'the agent of node3 starts': () => node3.launch('slapstack node'),
  'the service has a fresh backup': () => master.output('slapstack backup run notes'),
  async 'an empty machine replaces the master'() {
    await master.kill(() => true)
    await master.emptyDisk()
  },
}

const shells = { master, node1, spare, laptop }
for (const page of SERVER_PAGES) testPage(t, page, { shells, events })
