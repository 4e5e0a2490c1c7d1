import { UserError } from '#runtime/errors'
import type { Page, PageQuery } from '#types/common'
import { quoted } from '../errors.ts'

const DEFAULT_PAGE_SIZE = 200

export function pageSize({ limit = DEFAULT_PAGE_SIZE }: PageQuery): number {
  return limit
}

/** Reads the cursor of a list that is ordered by a number. */
export function numberAfter({ after = '0' }: PageQuery): number {
  if (/^\d{1,15}$/.test(after)) return Number(after)
  throw new UserError({
    code: 'BAD_CURSOR',
    message: `${quoted(after)} is not a place in this list.`,
    remedy: 'Pass the "next" of the last page.',
  })
}

export function pageOf<Item>(query: PageQuery, items: Item[], lastKey: string | number | undefined): Page<Item> {
  return { items, next: items.length === pageSize(query) ? String(lastKey) : null }
}
