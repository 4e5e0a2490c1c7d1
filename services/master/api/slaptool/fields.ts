import type { FastifyReply } from 'fastify'
import { type Dictionary, type PythonValue, Tuple } from '#runtime/formats/python'
import { badXml } from '#runtime/formats/xml'
import { marshal, unmarshal } from './marshal.ts'

/** The stock client sends a missing form value as the text "None". */
export function formValue(field: string | undefined): string | undefined {
  return field === '' || field === 'None' ? undefined : field
}

export function marshalled(field: string | undefined): PythonValue {
  const xml = formValue(field)
  return xml === undefined ? null : unmarshal(xml)
}

export function listIn(value: PythonValue | undefined): PythonValue[] {
  if (value instanceof Tuple) return value.items
  if (Array.isArray(value)) return value
  if (value === null || value === undefined) return []
  throw badXml('a <list> was expected')
}

export function entriesOf(value: PythonValue | undefined): Dictionary {
  if (value instanceof Map) return value
  if (value === null || value === undefined) return new Map()
  throw badXml('a <dictionary> was expected')
}

export function marshalledMap(field: string | undefined): Dictionary {
  return entriesOf(marshalled(field))
}

export function sendMarshalled(reply: FastifyReply, value: PythonValue): FastifyReply {
  return reply.type('text/xml; charset=utf-8').send(marshal(value))
}
