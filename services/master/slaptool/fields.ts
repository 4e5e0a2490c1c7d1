import type { FastifyReply } from 'fastify'
import { invalidData } from '#runtime/json'
import { type PythonValue, pythonText, Tuple } from '#runtime/python'
import { checker } from '#runtime/schema'
import { badXml } from '#runtime/xml'
import { MAX_KEYS, TextMap } from '#types/common'
import { marshal, unmarshal } from './marshal.ts'

const checkedMap = checker(TextMap)

/** The stock client sends a missing form value as the text "None". */
export function given(field: string | undefined): string | undefined {
  return field === '' || field === 'None' ? undefined : field
}

export function marshalled(field: string | undefined): PythonValue {
  const xml = given(field)
  return xml === undefined ? null : unmarshal(xml)
}

export function itemsOf(value: PythonValue | undefined): PythonValue[] {
  if (value instanceof Tuple) return value.items
  if (Array.isArray(value)) return value
  if (value === null || value === undefined) return []
  throw badXml('a <list> was expected')
}

export function entriesOf(value: PythonValue | undefined): Map<PythonValue, PythonValue> {
  if (value instanceof Map) return value
  if (value === null || value === undefined) return new Map()
  throw badXml('a <dictionary> was expected')
}

/** As in SlapOS, a value that is not text is stored in its Python spelling. */
export function textMapOf(value: PythonValue, name: string, none = 'None'): TextMap {
  const given = [...entriesOf(value)]
  if (given.length > MAX_KEYS) throw invalidData(name, `it has more than ${MAX_KEYS} keys`)
  const entries = given.map(([key, item]) => [pythonText(key), pythonText(item ?? none)])
  return checkedMap(Object.fromEntries(entries), name)
}

export function sendMarshalled(reply: FastifyReply, value: PythonValue): FastifyReply {
  return reply.type('text/xml; charset=utf-8').send(marshal(value))
}
