import { MEMBER_KEYS } from '#types/backup'
import { RELEASE } from './master.ts'
import { eventually } from './processes.ts'

const ROLES = [
  ['active', '0', (name) => `${name}0`, MEMBER_KEYS.export],
  ['standby', '1', (name) => `${name}1`, MEMBER_KEYS.import],
  ['pbs', '1', (name) => `PBS (${name} / 1)`, MEMBER_KEYS.pbs],
]

/**
 * Requests a replica group as its parent's profile would, and reports each member as deployed. Nothing listens on the
 * members' ports.
 */
export async function addGroup(master, parent, name, slas = {}) {
  const members = {}
  for (const [role, number, titleOf, key] of ROLES) {
    const request = { release: RELEASE, sla: slas[role], replica: { group: name, role, number } }
    const { guid } = await master.admin.put(
      `instances/${parent.guid}/children/${encodeURIComponent(titleOf(name))}`,
      request,
    )
    await master.report({ guid }, { connection: { [key]: `https://${guid}@127.0.0.1:9` } })
    members[role] = await master.admin.get(`instances/${guid}`)
  }
  return members
}

/**
 * Waits until the automatic first backups protect a service. `cluster` is any object with a `json` method for commands.
 */
export function untilProtected(cluster, title) {
  return eventually(async () => {
    const service = await cluster.json('info', title)
    return service.groups.length > 0 && service.groups.every(({ isProtected }) => isProtected) && service
  })
}
