import { Plus, X } from 'lucide-react'
import type { ReactNode } from 'react'
import { looksSecret } from '#client/secrets'
import type { TextMap } from '#types/common'
import { Input, TextArea } from '../ui/inputs.tsx'

export interface Pair {
  id: number
  key: string
  value: string
  /** Settled when the row is made, so that its input does not change while it is typed in. */
  isHidden?: boolean
}

export function pairsOf(map: TextMap): Pair[] {
  return Object.entries(map).map(([key, value], id) => ({ id, key, value, isHidden: looksSecret(key, value) }))
}

export function mapOf(pairs: readonly Pair[]): TextMap {
  return Object.fromEntries(pairs.filter(({ key }) => key.trim()).map(({ key, value }) => [key.trim(), value]))
}

/** `taken` are the names that have inputs of their own. */
export function flawOfName(
  { id, key, value }: Pair,
  pairs: readonly Pair[],
  taken: readonly string[],
): string | undefined {
  const name = key.trim()
  if (name === '') return value === '' ? undefined : 'Give it a name.'
  if (taken.includes(name)) return 'This one has a field of its own.'
  return pairs.some((other) => other.id < id && other.key.trim() === name) ? 'This name is given twice.' : undefined
}

interface Props {
  noun: string
  pairs: Pair[]
  taken?: string[]
  flawOf?(key: string): string | undefined
  onChange(pairs: Pair[]): void
}

export function Pairs({ noun, pairs, taken = [], flawOf, onChange }: Props): ReactNode {
  function row(pair: Pair): ReactNode {
    const change = (part: Partial<Pair>): void =>
      onChange(pairs.map((one) => (one === pair ? { ...one, ...part } : one)))
    const value = { label: 'Value', value: pair.value, error: flawOf?.(pair.key.trim()) }
    return (
      <div key={pair.id} className="pair">
        <Input
          label="Name"
          value={pair.key}
          error={flawOfName(pair, pairs, taken)}
          onChange={({ target }) => change({ key: target.value })}
        />
        <TextArea
          {...value}
          rows={1}
          className={pair.isHidden ? 'masked' : undefined}
          onChange={({ target }) => change({ value: target.value })}
        />
        <button
          type="button"
          className="quiet icon"
          aria-label={`Remove ${pair.key || noun}`}
          onClick={() => onChange(pairs.filter((one) => one !== pair))}
        >
          <X />
        </button>
      </div>
    )
  }
  const add = (): void => onChange([...pairs, { id: (pairs.at(-1)?.id ?? 0) + 1, key: '', value: '' }])
  return (
    <>
      {pairs.map(row)}
      <div>
        <button type="button" onClick={add}>
          <Plus /> Add a {noun}
        </button>
      </div>
    </>
  )
}
