import { Plus, X } from 'lucide-react'
import type { ReactNode } from 'react'
import { looksSecret } from '#client/secrets'
import type { TextMap } from '#types/common'
import { Input, TextArea } from '../ui/inputs.tsx'

export interface Pair {
  id: number
  key: string
  value: string
  /**
   * Whether the value is masked. This is decided when the row is made, so that the input does not change during typing.
   */
  isHidden?: boolean
}

export function mapToPairs(map: TextMap): Pair[] {
  return Object.entries(map).map(([key, value], id) => ({ id, key, value, isHidden: looksSecret(key, value) }))
}

export function pairsToMap(pairs: readonly Pair[]): TextMap {
  return Object.fromEntries(pairs.filter(({ key }) => key.trim()).map(({ key, value }) => [key.trim(), value]))
}

/** Returns what is wrong with a pair's name, if anything. `taken` lists the names that have inputs of their own. */
export function nameError(
  { id, key, value }: Pair,
  pairs: readonly Pair[],
  taken: readonly string[],
): string | undefined {
  const name = key.trim()
  if (name === '') return value === '' ? undefined : 'Give it a name.'
  if (taken.includes(name)) return 'This one is set elsewhere on this page.'
  return pairs.some((other) => other.id < id && other.key.trim() === name) ? 'This name is given twice.' : undefined
}

interface Props {
  noun: string
  pairs: Pair[]
  taken?: string[]
  errorOf?(key: string): string | undefined
  onChange(pairs: Pair[]): void
}

export function PairsInput({ noun, pairs, taken = [], errorOf, onChange }: Props): ReactNode {
  function row(pair: Pair): ReactNode {
    const change = (part: Partial<Pair>): void =>
      onChange(pairs.map((one) => (one === pair ? { ...one, ...part } : one)))
    const value = { label: 'Value', value: pair.value, error: errorOf?.(pair.key.trim()) }
    return (
      <div key={pair.id} className="pair">
        <Input
          label="Name"
          value={pair.key}
          error={nameError(pair, pairs, taken)}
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
