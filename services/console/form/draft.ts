import { useQuery } from '@tanstack/react-query'
import { useState } from 'react'
import { fieldsOf, type ParameterField } from '#profile/schemas/fields'
import { formatViolations } from '#profile/schemas/format-checks'
import { validatorFor } from '#profile/schemas/validation'
import type { TextMap } from '#types/common'
import type { ReleaseView } from '#types/release'
import type { ServiceView } from '#types/service'
import { flawOfName, mapOf, type Pair, pairsOf } from './pairs.tsx'
import { changesBetween, textsOf, withChanges } from './parameters.ts'
import { flawsOf } from './validation.ts'

export type Settings = Pick<ServiceView, 'parameters' | 'sla'>

export interface Kind {
  release: Pick<ReleaseView, 'release' | 'types' | 'documents'>
  type: string
  shared: boolean
}

/** What has been typed into a form, and what is wrong with it. */
export interface Draft {
  fields: ParameterField[]
  patterns: ParameterField[]
  /** The values of `fields`. */
  own: Map<string, string>
  others: Pair[]
  sla: Pair[]
  setOwn(key: string, value: string): void
  setOthers(pairs: Pair[]): void
  setSla(pairs: Pair[]): void
  /** From then on, that field shows its flaw. */
  leave(key: string): void
  /** From then on, all do. Returns whether it can be sent. */
  attempt(): boolean
  attempts: number
  flawOf(key: string): string | undefined
  /** The flaws that lie in no field. */
  otherFlaws: string[]
  edit(settings: Settings): Settings
}

function split(texts: TextMap, keys: string[]): { own: TextMap; others: TextMap } {
  const entries = Object.entries(texts)
  return {
    own: Object.fromEntries(entries.filter(([key]) => keys.includes(key))),
    others: Object.fromEntries(entries.filter(([key]) => !keys.includes(key))),
  }
}

/** `present` is of the service that is edited. Later changes to it do not disturb the form. */
export function useDraft({ release, type, shared }: Kind, present: Settings | undefined): Draft {
  const entry = release.types.find((one) => one.type === type && one.shared === shared)
  const isSerialised = entry?.serialised ?? false
  const described = entry ? fieldsOf(release, entry) : []
  const fields = described.filter(({ isPattern }) => !isPattern)
  const keys = fields.map(({ key }) => key)
  const judge = useQuery({
    queryKey: ['judge', release.release, type, shared],
    queryFn: async () => ({ run: await validatorFor(release, type, shared) }),
  }).data?.run

  const [stored] = useState(present)
  const before = textsOf(stored?.parameters ?? {}, isSerialised)
  const [own, setOwn] = useState(() => new Map(Object.entries(split(before, keys).own)))
  const [others, setOthers] = useState(() => pairsOf(split(before, keys).others))
  const [sla, setSla] = useState(() => pairsOf(stored?.sla ?? {}))
  const [left, setLeft] = useState<string[]>([])
  const [attempts, setAttempts] = useState(0)

  // What was typed for another type is kept, and not sent.
  const changes = changesBetween(before, { ...mapOf(others), ...split(Object.fromEntries(own), keys).own })
  const edit = (settings: Settings): Settings => ({
    parameters: withChanges(settings.parameters, changes, isSerialised, fields),
    sla: withChanges(settings.sla, changesBetween(stored?.sla ?? {}, mapOf(sla))),
  })
  const wanted = edit(stored ?? { parameters: {}, sla: {} }).parameters
  // A field shows its first flaw, and these come with an example.
  const flaws = [
    ...formatViolations(release, { type, shared }, wanted, stored?.parameters),
    ...flawsOf(judge, stored?.parameters, wanted, changes),
  ]
  const flawOf = (key: string): string | undefined =>
    attempts > 0 || left.includes(key) ? flaws.find((flaw) => key !== '' && flaw.key === key)?.text : undefined
  const unplaced = flaws.filter(({ key }) => !keys.includes(key) && !Object.hasOwn(mapOf(others), key))
  const hasBadName =
    others.some((pair) => flawOfName(pair, others, keys)) || sla.some((pair) => flawOfName(pair, sla, []))

  return {
    ...{ fields, own, others, sla, setOthers, setSla, attempts, flawOf, edit },
    patterns: described.filter(({ isPattern }) => isPattern),
    otherFlaws: attempts > 0 ? unplaced.map(({ text }) => text) : [],
    setOwn: (key, value) => setOwn(new Map(own).set(key, value)),
    leave: (key) => own.get(key) && setLeft([...left, key]),
    attempt() {
      setAttempts(attempts + 1)
      return flaws.length === 0 && !hasBadName
    },
  }
}
