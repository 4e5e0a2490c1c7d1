import { nearest } from '#profile/suggest'
import { repr } from '#runtime/formats/python'
import type { TextMap } from '#types/common'

const MAX_QUOTED = 300
const MAX_UNKNOWN = 50
const MAX_WORDS = 200

export interface Flaw {
  /** In upstream's words, where it has any. */
  text: string
  remedy: string
}

export function shortened(text: string): string {
  return text.length > MAX_QUOTED ? `${text.slice(0, MAX_QUOTED).toWellFormed()}...` : text
}

export function quoted(text: string): string {
  return repr(shortened(text))
}

export function describeFlaws(flaws: readonly Flaw[]): string {
  return flaws.map(({ text, remedy }) => `${text}. ${remedy}`).join('\n')
}

/** Reads flat parameters. It collects all that is wrong with them, and knows which ones nothing has read. */
export class Parameters {
  readonly flaws: Flaw[] = []
  readonly warnings: string[] = []
  private readonly unread: Map<string, string>
  private readonly asked: string[] = []

  constructor(private readonly values: TextMap) {
    this.unread = new Map(Object.entries(values))
  }

  /** Empty if it is not set. */
  text(key: string): string {
    this.asked.push(key)
    const value = this.values[key]
    if (value === undefined) return ''
    this.unread.delete(key)
    return value.trim()
  }

  /** Of a parameter with several spellings, the first one that is set counts. */
  first(...keys: string[]): string {
    const [used, ...others] = keys.filter((key) => this.text(key))
    for (const other of others) this.warnings.push(`${other} has no effect beside ${used}`)
    return used ? this.text(used) : ''
  }

  /** Separated by white space or commas. */
  words(key: string): string[] {
    const text = this.text(key)
    const words = text ? [...new Set(text.split(/[\s,]+/).filter(Boolean))] : []
    if (words.length > MAX_WORDS) this.refuse(`${key} has more than ${MAX_WORDS} entries`, 'Give fewer.')
    return words.slice(0, MAX_WORDS)
  }

  flag(key: string, usual = false): boolean {
    const text = this.text(key)
    if (!text) return usual
    if (/^(y|yes|1|true)$/i.test(text)) return true
    if (!/^(n|no|0|false)$/i.test(text))
      this.warnings.push(`${key} ${quoted(text)} counts as false: write true or false`)
    return false
  }

  number<Usual>(key: string, usual: Usual, [least, most]: readonly [number, number]): number | Usual {
    const text = this.text(key)
    if (!text) return usual
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text)
    this.wrong(key, `Give a whole number from ${least} to ${most}.`)
    return usual
  }

  port<Usual>(key: string, usual: Usual): number | Usual {
    return this.number(key, usual, [1, 65535])
  }

  /** In any letter case. */
  choice<Choice extends string>(key: string, usual: Choice, choices: readonly Choice[]): Choice {
    const text = this.text(key).toLowerCase()
    const found = text ? choices.find((choice) => choice.toLowerCase() === text) : usual
    if (found === undefined) this.wrong(key, `Give one of: ${choices.join(', ')}.`)
    return found ?? usual
  }

  /** Also as sha256sum prints it. */
  sha256(key: string): string | undefined {
    const text = this.text(key)
    const hash = /^([0-9a-f]{64})(\s|$)/i.exec(text)?.[1]?.toLowerCase()
    // Not quoted, since it may be the token itself.
    if (text && !hash) this.refuse(`${key} is not 64 hexadecimal digits`, "Give the token's SHA-256.")
    return hash
  }

  /** Those whose key starts with the prefix, without it. */
  withPrefix(prefix: string): TextMap {
    const keys = [...this.unread.keys()].filter((key) => key.startsWith(prefix) && key !== prefix)
    return Object.fromEntries(keys.map((key) => [key.slice(prefix.length), this.text(key)]))
  }

  wrong(key: string, remedy: string): void {
    this.refuse(`Wrong ${key} ${shortened(this.text(key))}`, remedy)
  }

  refuse(text: string, remedy: string): void {
    this.flaws.push({ text, remedy })
  }

  /** Warns of those that match and that nothing has read. `reason` completes "has no effect". */
  dismiss(pattern: RegExp, reason: string): void {
    for (const [key, value] of this.unread) {
      if (!pattern.test(key)) continue
      this.unread.delete(key)
      if (value.trim() && this.warnings.length < MAX_UNKNOWN)
        this.warnings.push(`${shortened(key)} has no effect ${reason}`)
    }
  }

  /** Warns of all that nothing has read. */
  finish(): void {
    if (this.unread.size === 0) return
    const unknown = [...this.unread].filter(([, value]) => value.trim()).map(([key]) => key)
    for (const key of unknown.slice(0, MAX_UNKNOWN)) {
      const near = nearest(key, this.asked)
      this.warnings.push(
        `${shortened(key)} is not supported, and has no effect${near ? `. Did you mean ${near}?` : ''}`,
      )
    }
    if (unknown.length > MAX_UNKNOWN) this.warnings.push(`${unknown.length - MAX_UNKNOWN} more are not supported`)
  }
}
