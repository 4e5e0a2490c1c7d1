import type { TextMap } from '#types/common'
import type { SoftwareType } from '#types/release'
import { asText } from './fields.ts'
import { decodeParameters } from './validation.ts'

const MAX_QUOTED = 100

export function quotedText(text: string): string {
  return JSON.stringify(text.length > MAX_QUOTED ? `${text.slice(0, MAX_QUOTED)}...` : text)
}

/** Returns the parameters under the names that their schema uses, also if they travel as JSON under the key `_`. */
export function parameterTexts({ serialised }: SoftwareType, parameters: TextMap): Map<string, string> {
  try {
    const values = serialised ? decodeParameters(parameters) : parameters
    return new Map(Object.entries(values).map(([key, value]) => [key, asText(value)]))
  } catch {
    // The validator reports JSON that cannot be read.
    return new Map()
  }
}
