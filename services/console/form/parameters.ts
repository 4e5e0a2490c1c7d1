import { asText, type ParameterField } from '#profile/schemas/fields'
import { decodeParameters } from '#profile/schemas/validation'
import { mapValues } from '#runtime/maps'
import type { TextMap } from '#types/common'

/** A form holds every value as text. A request holds them so too, or else as JSON under the key `_`. */
export function textsOf(parameters: TextMap, isSerialised: boolean): TextMap {
  const values = jsonIn(parameters, isSerialised)
  return values ? mapValues(values, asText) : parameters
}

/** Undefined where the parameters are flat, or cannot be read. */
function jsonIn(parameters: TextMap, isSerialised: boolean): Record<string, unknown> | undefined {
  const keys = Object.keys(parameters)
  if (!isSerialised || keys.some((key) => key !== '_')) return undefined
  try {
    return keys.length === 0 ? {} : decodeParameters(parameters)
  } catch {
    return undefined
  }
}

function typed(text: string, isText: boolean): unknown {
  try {
    return isText ? text : JSON.parse(text)
  } catch {
    return text
  }
}

/** An empty value stands for one that was removed. */
export function changesBetween(before: TextMap, after: TextMap): TextMap {
  const [old, present] = [new Map(Object.entries(before)), new Map(Object.entries(after))]
  const keys = [...new Set([...old.keys(), ...present.keys()])]
  const changed = keys.filter((key) => (old.get(key) ?? '') !== (present.get(key) ?? ''))
  return Object.fromEntries(changed.map((key) => [key, present.get(key) ?? '']))
}

/** What the form did not change stays as it is stored, with its type, whoever set it meanwhile. */
export function withChanges(
  stored: TextMap,
  changes: TextMap,
  isSerialised = false,
  fields: ParameterField[] = [],
): TextMap {
  const json = jsonIn(stored, isSerialised)
  const values = new Map<string, unknown>(Object.entries(json ?? stored))
  for (const [key, text] of Object.entries(changes)) {
    const wasText = typeof (values.get(key) ?? '') === 'string'
    const isText = fields.find((field) => field.key === key)?.isText ?? wasText
    if (text === '') values.delete(key)
    else values.set(key, json ? typed(text, isText) : text)
  }
  const merged = Object.fromEntries(values)
  return json && values.size > 0 ? { _: JSON.stringify(merged) } : (merged as TextMap)
}
