import type { TextMap } from '#types/common'
import { badXml, escapeAttribute, escapeXml, parseXml } from './xml.ts'

/** Reads `<instance><parameter id="key">value</parameter></instance>`. As in SlapOS, repeated ids are joined. */
export function parseInstanceXml(xml: string): TextMap {
  const root = parseXml(xml)
  if (root.name !== 'instance') throw badXml('its root must be <instance>')
  const values = new Map<string, string>()
  for (const { name, attributes, children, text } of root.children) {
    const { id } = attributes
    if (name !== 'parameter' || !id || children.length > 0)
      throw badXml('each entry must be <parameter id="...">text</parameter>')
    values.set(id, values.has(id) ? `${values.get(id)} ${text}` : text)
  }
  return Object.fromEntries(values)
}

export function formatInstanceXml(values: TextMap): string {
  const lines = Object.entries(values).map(
    ([id, text]) => `  <parameter id="${escapeAttribute(id)}">${escapeXml(text)}</parameter>\n`,
  )
  return `<?xml version='1.0' encoding='utf-8'?>\n<instance>\n${lines.join('')}</instance>\n`
}
