import { parseJson } from '#runtime/formats/json'
import { fromJson, type PythonValue, pythonText } from '#runtime/formats/python'
import { isTainted, taint, untaint } from '../escaping/taint.ts'
import { escapeUnits } from '../escaping/values.ts'
import { type Argument, asInteger, asString, defined, iterate, withUntainted } from './objects.ts'
import { compare, isTruthy } from './operators.ts'

interface Style {
  indent: number | undefined
  sortKeys: boolean
  comma: string
  colon: string
}

function write(value: PythonValue, style: Style, depth: number): string {
  if (typeof value === 'string') return escapeUnits(JSON.stringify(value), /[^ -~]/g)
  if (value === null || typeof value === 'boolean') return String(value)
  if (typeof value !== 'object') return pythonText(value)

  const inner = (item: PythonValue): string => write(item, style, depth + 1)
  const pairs = value instanceof Map ? [...value] : undefined
  if (style.sortKeys) pairs?.sort(([a], [b]) => compare(a, b))
  const keyText = (key: PythonValue): string => inner(typeof key === 'string' ? key : inner(key))
  const items = pairs?.map(([key, item]) => keyText(key) + style.colon + inner(item)) ?? iterate(value).map(inner)
  const margin = (level: number): string =>
    style.indent === undefined || items.length === 0 ? '' : `\n${' '.repeat(style.indent * level)}`
  const content = margin(depth + 1) + items.join(style.comma + margin(depth + 1)) + margin(depth)
  return pairs ? `{${content}}` : `[${content}]`
}

/** Writes JSON exactly as Python's json.dumps does. */
export function dumpJson(value: Argument, indent: Argument = null, sortKeys?: Argument, separators?: Argument): string {
  const usual = [indent === null ? ', ' : ',', ': ']
  const [comma = '', colon = ''] = separators ? iterate(separators).map(asString) : usual
  const style = { indent: indent === null ? undefined : asInteger(indent), sortKeys: isTruthy(sortKeys), comma, colon }
  return asString(withUntainted([defined(value)], (untainted) => write(defined(untainted), style, 0)))
}

export function loadJson(text: Argument): PythonValue {
  const json = asString(text)
  return fromJson(parseJson(untaint(json), 'The text'), isTainted(json) ? taint : String)
}
