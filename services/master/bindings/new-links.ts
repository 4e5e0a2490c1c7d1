import { UserError } from '#runtime/errors'
import { serviceOf } from '../access/lookup.ts'
import { userNamed } from '../access/users.ts'
import { forbidden, notFound, quoted, refused } from '../errors.ts'
import { bindingsOf } from '../store/bindings.ts'
import { findService } from '../store/instances.ts'
import type { Instance, InstanceRow, MasterDatabase } from '../store/tables.ts'
import { describeUnpublished, publishedValue } from './endpoints.ts'
import { mayLink } from './link-targets.ts'

interface NamedTarget {
  service: InstanceRow
  published: string | null
}

/** Finds the user's own service of this title, or else OWNER/TITLE among those to which the user may link. */
async function findTarget(db: MasterDatabase, user: string, name: string): Promise<InstanceRow | undefined> {
  const own = await findService(db, user, name)
  const [, ownerName = '', title = ''] = /^([^/]+)\/(.+)$/s.exec(name) ?? []
  const owner = own || !title ? undefined : await userNamed(db, ownerName)
  const other = owner && (await findService(db, owner.id, title))
  return own ?? (other && (await mayLink(db, user, other)) ? other : undefined)
}

/** A title may hold a colon itself, so the whole text is tried first. */
async function requireTarget(db: MasterDatabase, user: string, text: string): Promise<NamedTarget> {
  const whole = await findTarget(db, user, text)
  if (whole) return { service: whole, published: null }
  const [, name = text, published = null] = /^(.+):([^:]+)$/s.exec(text) ?? []
  const service = await findTarget(db, user, name)
  if (service) return { service, published }
  if (!name.includes('/')) return { service: await serviceOf(db, user, name), published }
  const message = `There is no service ${quoted(name)} to which you may link.`
  throw notFound('NO_SERVICE', message, 'Its owner allows that with "slapstack link allow".')
}

/** Returns the titles along a chain of links from one service to another, if there is such a chain. */
async function chainBetween(db: MasterDatabase, from: Instance, to: Instance): Promise<string[] | undefined> {
  const nameOf = ({ owner, title, guid }: Instance): string => (owner === to.owner ? quoted(title) : guid)
  const chains = new Map([[from.guid, [nameOf(from)]]])
  for (const [guid, chain] of chains) {
    if (guid === to.guid) return chain
    for (const { kind, owner, name } of await bindingsOf(db, guid)) {
      const next = kind === 'link' && (await findService(db, owner, name))
      if (next && !chains.has(next.guid)) chains.set(next.guid, [...chain, nameOf(next)])
    }
  }
  return undefined
}

/** Reads `[OWNER/]TITLE[:PUBLISHED]`, and refuses a link that could never work. */
export async function checkNewLink(
  db: MasterDatabase,
  root: Instance,
  parameter: string,
  text: string,
): Promise<NamedTarget> {
  const { service, published } = await requireTarget(db, root.owner, text).catch((error) => {
    if (!(error instanceof UserError)) throw error
    const message = `The link ${quoted(parameter)} leads nowhere. ${error.message} Nothing was changed.`
    throw notFound('NO_LINK_TARGET', message, error.remedy)
  })
  // The other keys may hold what only the owner should know, such as the password of a takeover.
  if (published && service.owner !== root.owner)
    throw forbidden(
      `A link to another user's service gives only its usual URL.`,
      `Leave out ${quoted(`:${published}`)}.`,
    )
  const chain = await chainBetween(db, service, root)
  if (chain) {
    const message = `The link ${quoted(parameter)} would close a cycle: ${[quoted(root.title), ...chain].join(' to ')}.`
    throw refused('LINK_CYCLE', message, 'Each would wait for the other, so remove one of these links.')
  }
  const { key, value } = publishedValue(service, published)
  const hasSettled =
    service.status === 'ok' && service.reported_revision === service.revision && service.state === 'started'
  if (value === undefined && hasSettled && service.owner === root.owner)
    throw refused('NOT_PUBLISHED', describeUnpublished(service, key), 'Name one of its keys, as TITLE:KEY.')
  return { service, published }
}
