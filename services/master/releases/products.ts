import type { MasterDatabase } from '../store/tables.ts'

/** A product is all the supplied releases of one name: the NAME of builtin:NAME, or of .../NAME/software.cfg. */
export function productOf(release: string): string | undefined {
  return /^builtin:([^/]+)$/.exec(release)?.[1] ?? /\/([^/]+)\/[^/]*$/.exec(release)?.[1]
}

/** Returns the releases of a product, starting with the one that was introduced last. */
export async function releasesOfProduct(db: MasterDatabase, product: string | undefined): Promise<string[]> {
  const rows = await db
    .selectFrom('supplies')
    .select('release')
    .where('state', '=', 'available')
    .groupBy('release')
    .orderBy(({ fn }) => fn.min('revision'), 'desc')
    .execute()
  return rows.map(({ release }) => release).filter((release) => product && productOf(release) === product)
}
