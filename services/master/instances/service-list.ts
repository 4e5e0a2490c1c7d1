import { type RawBuilder, sql } from 'kysely'
import type { Page } from '#types/common'
import type { ServiceQuery, ServiceSummary } from '#types/service'
import { nameOf, ownerFor } from '../access/users.ts'
import { forbidden } from '../errors.ts'
import type { Snapshot } from '../store/change.ts'
import { MEMBER_COLUMNS, treeOf } from '../store/instances.ts'
import { pageOf, pageSize } from '../store/paging.ts'
import { flag } from '../store/tables.ts'
import { summarise } from './views.ts'

function mentions(search: string): RawBuilder<boolean> {
  // The database's lower() knows only ASCII.
  const lower = search.trim().replace(/[A-Z]/g, (letter) => letter.toLowerCase())
  const pattern = `%${lower.replace(/[!%_]/g, '!$&')}%`
  const matches = ['title', 'domain', 'release'].map(
    (column) => sql`lower(${sql.ref(column)}) like ${pattern} escape '!'`,
  )
  return sql`(${sql.join(matches, sql` or `)})`
}

/** By title. Several users can have the same one, so the cursor of a list of all names the owner too. */
export async function listServices(snapshot: Snapshot, query: ServiceQuery): Promise<Page<ServiceSummary>> {
  const { db, caller } = snapshot
  const { everyone = false, shared, search = '', after = '' } = query
  if (everyone && caller.role !== 'admin') throw forbidden('Only administrators can list the services of all users.')
  const owner = await ownerFor(snapshot, query.owner)
  const [afterTitle = '', afterOwner = owner] = after.split('\n')
  const roots = await db
    .selectFrom('instances')
    .select(MEMBER_COLUMNS)
    .where('parent', 'is', null)
    .where('state', '!=', 'destroyed')
    .$if(!everyone, (own) => own.where('owner', '=', owner).where('title', '>', afterTitle))
    .$if(everyone, (all) => all.where(sql<boolean>`(title, owner) > (${afterTitle}, ${afterOwner})`))
    .$if(shared !== undefined, (some) => some.where('shared', '=', flag(shared)))
    .$if(search !== '', (some) => some.where(mentions(search)))
    .orderBy('title')
    .orderBy('owner')
    .limit(pageSize(query))
    .execute()
  const items: ServiceSummary[] = []
  for (const root of roots) items.push(summarise(root, await treeOf(db, root.guid), await nameOf(snapshot, root.owner)))
  const last = roots.at(-1)
  return pageOf(query, items, everyone ? `${last?.title}\n${last?.owner}` : last?.title)
}
