import { newKey, RELEASE } from '#test/master'
import { MEMBER_KEYS } from '#types/backup'

const SERVICES = 12
const REPLICAS = [
  ['app0', 'active', '0', MEMBER_KEYS.export],
  ['app1', 'standby', '1', MEMBER_KEYS.import],
  ['pbs1', 'pbs', '1', MEMBER_KEYS.pbs],
]

/** Adds a replica group whose members publish a port on which nothing listens. */
async function addReplicas(master, root) {
  for (const [title, role, number, key] of REPLICAS) {
    const request = { release: RELEASE, replica: { group: 'app', role, number } }
    const child = await master.admin.put(`instances/${root.guid}/children/${title}`, request)
    await master.report(child, { connection: { [key]: `https://${child.guid}@127.0.0.1:9443` } })
  }
}

/** Answers log requests as the computer's agent would. Otherwise each call for logs would wait 5 s. */
function answerLogRequests(t, computer) {
  let isEnded = false
  async function answer() {
    for (let after = 0; !isEnded; ) {
      const { cursor, logRequests } = await computer.get(`computers/${computer.id}/work?after=${after}&wait=1`)
      for (const { id } of logRequests)
        await computer.post(`computers/${computer.id}/logs`, { id, cursor: '', items: [] })
      after = cursor
    }
  }
  const answering = answer()
  t.teardown(() => {
    isEnded = true
    return answering
  })
}

/** Gives the caller plain, resilient and shared services. Returns the names that exist, by field and by path. */
export async function addData(t, master, caller) {
  const { admin } = master
  const computers = [await master.addComputer({ partitions: 40 }), await master.addComputer({ partitions: 40 })]
  for (const computer of computers) answerLogRequests(t, computer)
  const neighbour = await master.addUser('neighbour')
  const spare = await master.addUser('spare')
  await neighbour.request('foreign', RELEASE)
  const titles = Array.from({ length: SERVICES }, (_unused, index) => `service-${index}`)
  for (const [index, title] of titles.entries()) {
    const root = await caller.request(title, RELEASE, { shared: index % 4 === 3 })
    if (index % 4 === 3) continue
    await master.report(root, { connection: { url: 'http://127.0.0.1:8080' } })
    if (index % 2 === 0) await addReplicas(master, root)
  }
  const guids = (await admin.get('instances?limit=1000')).items.map(({ guid }) => guid)
  const ids = [...computers, await admin.post('computers', { title: 'bare' })].map(({ id }) => id)
  const { name } = await caller.get('me')
  const { id, token } = await caller.post('tokens', {})
  const enrolment = await caller.post('enrolment-tokens', { user: name })
  return {
    known: {
      title: titles,
      into: titles,
      guid: guids,
      to: ['app1'],
      release: [RELEASE],
      owner: [name],
      user: [name, 'neighbour'],
      computer: ids,
      csr: [(await newKey()).csr],
      token: [token, enrolment.token],
    },
    paths: {
      computers: { id: ids },
      credentials: { id: [id, spare.tokenId] },
      users: { name: [name, 'neighbour', 'spare'] },
    },
  }
}
