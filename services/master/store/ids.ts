/** An id is a prefix and a number. The stock clients know the prefixes of computers and instances. */
export const ID_PREFIXES = { user: 'USER-', computer: 'COMP-', instance: 'SOFTINST-', job: 'JOB-' } as const

export type IdKind = keyof typeof ID_PREFIXES

export function idOf(kind: IdKind, number: number): string {
  return `${ID_PREFIXES[kind]}${number}`
}

export function kindOfId(id: string): IdKind | undefined {
  const kinds = Object.keys(ID_PREFIXES) as IdKind[]
  return kinds.find((kind) => id.startsWith(ID_PREFIXES[kind]))
}
