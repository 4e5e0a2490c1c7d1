import { type Dictionary, PythonObject, type PythonValue, pythonText, Tuple } from '#runtime/formats/python'
import { badXml, escapeMarkup, escapeXml, parseXml, type XmlElement } from '#runtime/formats/xml'

/** An instance of a class of `slapos.slap.slap`. */
export class SlapObject extends PythonObject {
  constructor(
    className: 'Computer' | 'ComputerPartition' | 'SoftwareInstance' | 'SoftwareRelease',
    readonly constructorArguments: PythonValue[],
    readonly attributes: Record<string, PythonValue>,
  ) {
    super(className)
  }
}

/** References can repeat a container, so the size of the text does not bound that of the value. */
const MAX_EXPANDED_SIZE = 32 * 1024 * 1024
const MAX_EXPANDED_DEPTH = 64
const SPECIAL_FLOATS = new Map([
  ['inf', Number.POSITIVE_INFINITY],
  ['-inf', Number.NEGATIVE_INFINITY],
  ['nan', Number.NaN],
])

/** The format escapes strings twice. Most need no escape, and a node's reply has thousands. */
function writeString(text: string): string {
  return `<string>${/[&<>\r]/.test(text) ? escapeXml(escapeMarkup(text)) : text}</string>`
}

function writeDictionary(entries: Iterable<[PythonValue, PythonValue]>): string {
  let content = ''
  for (const [key, item] of entries) content += write(key) + write(item)
  return `<dictionary>${content}</dictionary>`
}

function write(value: PythonValue): string {
  if (typeof value === 'string') return writeString(value)
  if (value === null) return '<none/>'
  if (typeof value === 'boolean') return `<bool>${value ? 1 : 0}</bool>`
  if (typeof value === 'bigint') return `<int>${value}</int>`
  if (typeof value === 'number') return `<float>${pythonText(value)}</float>`
  if (Array.isArray(value)) return `<list>${value.map(write).join('')}</list>`
  if (value instanceof Tuple) return `<tuple>${value.items.map(write).join('')}</tuple>`
  if (value instanceof Map) return writeDictionary(value)
  if (!(value instanceof SlapObject)) throw new Error(`A ${value.className} cannot be marshalled`)
  const content = write(new Tuple(value.constructorArguments)) + writeDictionary(Object.entries(value.attributes))
  return `<object module="slapos.slap.slap" class="${value.className}">${content}</object>`
}

export function marshal(value: PythonValue): string {
  return `<marshal>${write(value)}</marshal>`
}

function readNumber({ name, text }: XmlElement): bigint | number {
  const digits = text.trim()
  if (name !== 'float' && /^[+-]?\d{1,4300}$/.test(digits)) return BigInt(digits)
  const float = SPECIAL_FLOATS.get(digits) ?? Number(digits)
  if (name === 'float' && digits !== '' && (!Number.isNaN(float) || digits === 'nan')) return float
  throw badXml(`<${name}> does not hold a number`)
}

function toDictionary(items: PythonValue[]): Dictionary {
  if (items.length % 2) throw badXml('a <dictionary> has a key with no value')
  const pairs: Dictionary = new Map()
  for (let index = 0; index < items.length; index += 2) pairs.set(items[index] ?? null, items[index + 1] ?? null)
  return pairs
}

class Reader {
  private readonly containers = new Map<string, XmlElement>()
  private size = 0

  read(element: XmlElement, depth: number): PythonValue {
    this.size += 64 + element.text.length
    if (this.size > MAX_EXPANDED_SIZE || depth > MAX_EXPANDED_DEPTH) throw badXml('it expands to too large a value')
    switch (element.name) {
      case 'none':
        return null
      case 'bool':
        return element.text.trim() !== '0'
      case 'int':
      case 'long':
      case 'float':
        return readNumber(element)
      case 'string':
      case 'unicode':
        return element.text.replaceAll('&lt;', '<').replaceAll('&gt;', '>').replaceAll('&amp;', '&')
      case 'list':
      case 'set':
        return this.items(element, depth)
      case 'tuple':
        return new Tuple(this.items(element, depth))
      case 'dictionary':
        return toDictionary(this.items(element, depth))
      case 'reference':
        return this.read(this.referenced(element), depth)
      default:
        throw badXml(`<${element.name}> is not a value that a request may hold`)
    }
  }

  private items(container: XmlElement, depth: number): PythonValue[] {
    if (container.attributes.id) this.containers.set(container.attributes.id, container)
    return container.children.map((child) => this.read(child, depth + 1))
  }

  private referenced({ attributes }: XmlElement): XmlElement {
    const container = this.containers.get(attributes.id ?? '')
    if (!container) throw badXml('a <reference> names no earlier container')
    return container
  }
}

export function unmarshal(xml: string): PythonValue {
  const { name, children } = parseXml(xml)
  const [value] = children
  if (name !== 'marshal' || !value || children.length > 1) throw badXml('it must be one value inside <marshal>')
  return new Reader().read(value, 0)
}
