import { asText, type ParameterField } from '#profile/schemas/fields'
import { decodeParameters } from '#profile/schemas/validation'
import { mapValues } from '#runtime/maps'
import type { TextMap } from '#types/common'

/**
 * Returns parameters as the texts that a form shows. A request holds them as texts too, or as JSON under the key `_`.
 */
export function textsOf(parameters: TextMap, isSerialised: boolean): TextMap {
  const values = serialisedValues(parameters, isSerialised)
  return values ? mapValues(values, asText) : parameters
}

/** Returns the values under the key `_`, or undefined if the parameters are flat or cannot be parsed. */
function serialisedValues(parameters: TextMap, isSerialised: boolean): Record<string, unknown> | undefined {
  const keys = Object.keys(parameters)
  if (!isSerialised || keys.some((key) => key !== '_')) return undefined
  try {
    return keys.length === 0 ? {} : decodeParameters(parameters)
  } catch {
    return undefined
  }
}

function parseValue(text: string, isText: boolean): unknown {
  try {
    return isText ? text : JSON.parse(text)
  } catch {
    return text
  }
}

/** Returns the entries that differ. An empty value stands for a removed entry. */
export function changesBetween(before: TextMap, after: TextMap): TextMap {
  const old = new Map(Object.entries(before))
  const current = new Map(Object.entries(after))
  const keys = [...new Set([...old.keys(), ...current.keys()])]
  const changed = keys.filter((key) => (old.get(key) ?? '') !== (current.get(key) ?? ''))
  return Object.fromEntries(changed.map((key) => [key, current.get(key) ?? '']))
}

/** Applies `changes` to `stored`. Every other value keeps its content and its JSON type, whoever set it meanwhile. */
export function withChanges(
  stored: TextMap,
  changes: TextMap,
  isSerialised = false,
  fields: ParameterField[] = [],
): TextMap {
  const json = serialisedValues(stored, isSerialised)
  const values = new Map<string, unknown>(Object.entries(json ?? stored))
  for (const [key, text] of Object.entries(changes)) {
    const wasText = typeof (values.get(key) ?? '') === 'string'
    const isText = fields.find((field) => field.key === key)?.isText ?? wasText
    if (text === '') values.delete(key)
    else values.set(key, json ? parseValue(text, isText) : text)
  }
  const merged = Object.fromEntries(values)
  return json && values.size > 0 ? { _: JSON.stringify(merged) } : (merged as TextMap)
}
