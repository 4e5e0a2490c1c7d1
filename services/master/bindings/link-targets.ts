import { quoted } from '../errors.ts'
import { splitUrl } from '../groups/endpoints.ts'
import { bindingsTo, type LinkTarget, targetOf } from '../store/bindings.ts'
import type { Change } from '../store/change.ts'
import { findInstance, findService, redeploy } from '../store/instances.ts'
import { announceNetworkChange } from '../store/network.ts'
import { linkPlaceholder } from '../store/placeholders.ts'
import type { BindingRow, Instance, MasterDatabase } from '../store/tables.ts'
import { describeUnpublished, endpointOf, hasAddressAsHost, publishedValue } from './endpoints.ts'

export async function mayLink(db: MasterDatabase, user: string, target: Instance): Promise<boolean> {
  if (user === target.owner) return true
  const allowed = db.selectFrom('link_users').select('root').where('root', '=', target.guid).where('holder', '=', user)
  return Boolean(await allowed.executeTakeFirst())
}

/**
 * Works out what a link gives. A URL that leads to one of the target's instances gets the consumer's own forwarder as its
 * host, so it stays the same wherever the target runs. Any other value is passed on as it is.
 */
export async function resolveLink(db: MasterDatabase, consumer: string, link: BindingRow): Promise<LinkTarget> {
  const last = targetOf(link).value
  const name = `The link ${quoted(link.parameter)}`
  const root = await findService(db, link.owner, link.name)
  if (!root || !(await mayLink(db, consumer, root))) {
    const cause = link.owner === consumer ? 'does not exist' : 'does not exist, or may not be linked to by you'
    const remedy = 'Bring that back, or remove the link with "slapstack set TITLE --link KEY=".'
    return {
      value: last,
      endpoint: null,
      problem: `${name} leads to ${quoted(link.name)}, which ${cause}. ${remedy}`,
      isBroken: true,
    }
  }
  const { key, value } = publishedValue(root, link.published)
  if (value === undefined) {
    const cause = link.owner === consumer ? describeUnpublished(root, key) : `${quoted(root.title)} publishes no URL.`
    return { value: last, endpoint: null, problem: `${name} waits: ${cause}`, isBroken: false }
  }
  const working = { problem: null, isBroken: false }
  const forwarder = linkPlaceholder(link.port ?? 0)
  const endpoint = await endpointOf(db, root.guid, value)
  const parts = splitUrl(value)
  if (endpoint && parts)
    return { ...working, endpoint, value: parts.start + forwarder + parts.rest.replace(/^:\d*/, '') }
  // An instance that has just moved publishes its new address only once it runs there.
  const isOnItsWay = last?.includes(forwarder) && hasAddressAsHost(value)
  return { ...working, endpoint: null, value: isOnItsWay ? last : value }
}

/** Has the root deployed again, and each instance to which the link was passed on. */
async function redeployUsersOf(change: Change, { root, port }: BindingRow): Promise<void> {
  const tree = change.db.selectFrom('instances').select(['guid', 'parameters']).where('root', '=', root)
  const stored = JSON.stringify(linkPlaceholder(port ?? 0)).slice(1, -1)
  for (const { guid, parameters } of await tree.where('shared', '=', 0).execute()) {
    if (guid === root || parameters.includes(stored)) await redeploy(change, guid)
  }
}

/** Brings the links to a title up to date. Call it when anything has changed that `resolveLink` reads. */
export async function refreshLinksTo(change: Change, owner: string, title: string): Promise<void> {
  const { db } = change
  for (const link of await bindingsTo(db, 'link', owner, title)) {
    const consumer = await findInstance(db, link.root)
    const target = consumer && JSON.stringify(await resolveLink(db, consumer.owner, link))
    if (!target || target === link.target) continue
    await db
      .updateTable('bindings')
      .set({ target })
      .where('root', '=', link.root)
      .where('parameter', '=', link.parameter)
      .execute()
    await redeployUsersOf(change, link)
    announceNetworkChange(change)
  }
}

/** Keeps the links to a service that is renamed. */
export async function renameLinks({ db }: Change, owner: string, from: string, to: string): Promise<void> {
  const links = db.updateTable('bindings').set({ name: to }).where('kind', '=', 'link')
  await links.where('owner', '=', owner).where('name', '=', from).execute()
}
