import { SaxesParser } from 'saxes'
import { describeError, UserError } from '../errors.ts'

export interface XmlElement {
  name: string
  attributes: Record<string, string>
  children: XmlElement[]
  text: string
}

const MAX_DEPTH = 64
const MAX_ELEMENTS = 250_000

export function badXml(reason: string): UserError {
  return new UserError({
    code: 'BAD_XML',
    message: `The XML cannot be read: ${reason.slice(0, 200).replace(/\.$/, '')}.`,
    remedy: 'Correct it and try again.',
  })
}

/** Parses a document into a tree. A DOCTYPE is refused, so no entity is ever expanded. */
export function parseXml(text: string): XmlElement {
  const document: XmlElement = { name: '', attributes: {}, children: [], text: '' }
  const parents: XmlElement[] = []
  let current = document
  let count = 0
  let attributeCount = 0

  const parser = new SaxesParser()
  parser.on('doctype', () => parser.fail('a DOCTYPE is not allowed'))
  parser.on('attribute', () => {
    if (++attributeCount > MAX_ELEMENTS) parser.fail(`it has more than ${MAX_ELEMENTS} attributes`)
  })
  parser.on('opentag', ({ name, attributes }) => {
    if (parents.length >= MAX_DEPTH) parser.fail(`elements are nested deeper than ${MAX_DEPTH}`)
    if (++count > MAX_ELEMENTS) parser.fail(`it has more than ${MAX_ELEMENTS} elements`)
    const element: XmlElement = { name, attributes, children: [], text: '' }
    current.children.push(element)
    parents.push(current)
    current = element
  })
  parser.on('closetag', () => {
    current = parents.pop() ?? document
  })
  for (const event of ['text', 'cdata'] as const) {
    parser.on(event, (content) => {
      current.text += content
    })
  }

  try {
    parser.write(text).close()
  } catch (error) {
    throw badXml(describeError(error))
  }
  const [root] = document.children
  if (!root) throw badXml('it has no element')
  return root
}

export function escapeMarkup(text: string): string {
  return text.replaceAll('&', '&amp;').replaceAll('<', '&lt;').replaceAll('>', '&gt;')
}

/** Escapes element content. A bare carriage return would be read back as a line feed. */
export function escapeXml(text: string): string {
  return escapeMarkup(text).replaceAll('\r', '&#13;')
}

/** A parser turns the white space of an attribute into plain spaces, unless it is escaped. */
export function escapeAttribute(text: string): string {
  return escapeMarkup(text).replace(/["\t\n\r]/g, (character) => `&#${character.charCodeAt(0)};`)
}
