import { UserError } from '#runtime/errors'
import type { InstanceRequest, State } from '#types/service'
import { allocate } from './allocation.ts'
import type { Caller } from './callers.ts'
import { encodeMap, findService, ownInstance, revise, treeOf } from './instances.ts'
import { destroyInstance, setTreeState } from './life-cycle.ts'
import type { Change } from './store.ts'
import type { InstanceRow } from './tables.ts'

const MAX_CHILDREN = 100

type Wanted = Pick<InstanceRow, 'release' | 'type' | 'shared' | 'state' | 'parameters' | 'sla'>

function wantedBy(request: InstanceRequest): Wanted {
  const { release, type = 'default', shared, state = 'started' } = request
  return {
    release,
    type: type === 'RootSoftwareInstance' ? 'default' : type,
    shared: shared ? 1 : 0,
    state,
    parameters: encodeMap(request.parameters),
    sla: encodeMap(request.sla),
  }
}

function refused(message: string, remedy: string): UserError {
  return new UserError({ code: 'REQUEST_REFUSED', status: 409, message: `${message} Nothing was changed.`, remedy })
}

function refuseChanges(instance: InstanceRow, wanted: Wanted, fields: readonly (keyof Wanted)[]): void {
  const field = fields.find((name) => instance[name] !== wanted[name])
  if (!field) return
  const current =
    field === 'shared' ? `is ${instance.shared ? '' : 'not '}shared` : `has the ${field} ${instance[field]}`
  throw refused(
    `${JSON.stringify(instance.title)} ${current}, and a request cannot change that.`,
    'Request it as it is, or use another title.',
  )
}

async function create(
  change: Change,
  owner: string,
  title: string,
  wanted: Wanted,
  parent?: InstanceRow,
): Promise<InstanceRow> {
  const number = await change.count('instance')
  const guid = `SOFTINST-${number}`
  const instance: InstanceRow = {
    ...wanted,
    guid,
    number,
    owner,
    title,
    root: parent?.root ?? guid,
    parent: parent?.guid ?? null,
    connection: '{}',
    computer: null,
    partition: null,
    host: null,
    revision: await change.revision(),
    reported_revision: null,
    status: 'pending',
    message: '',
  }
  await change.db.insertInto('instances').values(instance).execute()
  return allocate(change, instance)
}

/** An identical request changes nothing. A new SLA never moves an instance that has its place. */
async function update(change: Change, instance: InstanceRow, fields: Partial<InstanceRow>): Promise<InstanceRow> {
  const differs = Object.entries(fields).some(([name, value]) => instance[name as keyof InstanceRow] !== value)
  if (!differs) return instance
  const revised = await revise(change, instance, fields)
  return revised.computer ? revised : allocate(change, revised)
}

/** Creates or updates a user's service. Returns its root, or undefined where an unknown title was to be destroyed. */
export async function requestService(
  change: Change,
  caller: Caller,
  title: string,
  request: InstanceRequest,
): Promise<InstanceRow | undefined> {
  const wanted = wantedBy(request)
  const root = await findService(change.db, caller.id, title)
  if (wanted.state === 'destroyed') return root && setTreeState(change, root, 'destroyed')
  if (!root) return create(change, caller.id, title, wanted)

  refuseChanges(root, wanted, ['release', 'type', 'shared'])
  return update(change, await setTreeState(change, root, wanted.state), wanted)
}

function isAncestorOrSelf(candidate: InstanceRow, instance: InstanceRow, tree: readonly InstanceRow[]): boolean {
  if (candidate.guid === instance.guid) return true
  const parent = tree.find(({ guid }) => guid === instance.parent)
  return parent !== undefined && isAncestorOrSelf(candidate, parent, tree)
}

/** Creates or updates an instance in the tree of the one that asks. */
export async function requestChild(
  change: Change,
  caller: Caller,
  parentGuid: string,
  title: string,
  request: InstanceRequest,
): Promise<InstanceRow | undefined> {
  const parent = await ownInstance(change.db, caller, parentGuid)
  if (parent.state === 'destroyed') throw refused(`${parent.guid} is being destroyed.`, 'Request a new service.')
  const tree = (await treeOf(change.db, parent.root)).filter(({ state }) => state !== 'destroyed')
  const child = tree.find((instance) => instance.title === title)
  if (child && (!child.parent || isAncestorOrSelf(child, parent, tree))) {
    throw refused(
      `${JSON.stringify(title)} is the title of the requesting instance, or of one above it.`,
      'Give the service, or this child, another title.',
    )
  }

  const asked = wantedBy(request)
  if (asked.state === 'destroyed') return child && destroyInstance(change, child)
  const state: State = tree[0]?.state === 'stopped' ? 'stopped' : asked.state
  const wanted = { ...asked, state }
  if (child?.parent !== parent.guid && tree.filter((other) => other.parent === parent.guid).length >= MAX_CHILDREN) {
    throw refused(`${parent.guid} has ${MAX_CHILDREN} children, which is the limit.`, 'Destroy some first.')
  }
  if (!child) return create(change, parent.owner, title, wanted, parent)

  refuseChanges(child, wanted, ['shared'])
  return update(change, child, { ...wanted, parent: parent.guid })
}
