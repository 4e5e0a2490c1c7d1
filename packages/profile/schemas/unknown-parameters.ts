import { distance } from 'fastest-levenshtein'
import type { TextMap } from '#types/common'
import type { ReleaseSchemas, SoftwareType } from '#types/release'
import { didYouMean } from '../suggest.ts'
import { type RequestKind, schemaPartsOf, schemaTypeOf } from './fields.ts'
import { parameterTexts, quotedText } from './parameter-texts.ts'

const MAX_WARNINGS = 20

interface Vocabulary {
  /** Those that it describes. */
  names: string[]
  takes(key: string): boolean
}

function matches(pattern: string, key: string): boolean {
  try {
    return new RegExp(pattern, 'u').test(key)
  } catch {
    // A pattern in another dialect cannot show that a key is unknown.
    return true
  }
}

function vocabularyOf(schemas: ReleaseSchemas, type: SoftwareType): Vocabulary {
  const parts = schemaPartsOf(schemas, type)
  const names = parts.flatMap((part) => Object.keys(part.properties ?? {}))
  const all = new Set([...names, ...parts.flatMap((part) => part.otherParameters ?? [])])
  const patterns = parts.flatMap((part) => Object.keys(part.patternProperties ?? {}))
  // A schema that lists nothing, takes more or has branches does not say which names are unknown.
  const isOpen =
    all.size + patterns.length === 0 ||
    parts.some((part) => part.additionalProperties || part.oneOf || part.anyOf || part.if || part.dependencies)
  return { names, takes: (key) => isOpen || all.has(key) || patterns.some((pattern) => matches(pattern, key)) }
}

/** Its nearest name, or else the type that takes it. */
function hintFor(key: string, schemas: ReleaseSchemas, own: Vocabulary): string {
  const other = schemas.types.find((type) => vocabularyOf(schemas, type).names.includes(key))
  if (other) return ` It is a parameter of ${other.shared ? 'shared instances of ' : ''}the type "${other.type}".`
  return didYouMean(key, own.names) || ' "slapstack release info" lists the parameters of a release.'
}

/** A release need not describe all its types, so only one that is almost a described one counts. */
function mistypedType({ types }: ReleaseSchemas, { type }: RequestKind): string[] {
  const plain = type.normalize('NFKC').toLowerCase()
  const meant = types.find((one) => distance(plain, one.type) <= Math.min(2, plain.length / 4))
  if (!meant || types.some((one) => one.type === type)) return []
  return [`The release describes no type ${quotedText(type)}. Did you mean "${meant.type}"?`]
}

/** A sentence for each parameter that the schema of its type does not know. */
export function unknownParameters(schemas: ReleaseSchemas, kind: RequestKind, parameters: TextMap): string[] {
  const type = schemaTypeOf(schemas, kind)
  if (!type) return mistypedType(schemas, kind)
  const own = vocabularyOf(schemas, type)
  const unknown = [...parameterTexts(type, parameters)].filter(([key]) => !own.takes(key))
  const warnings = unknown
    .slice(0, MAX_WARNINGS)
    .map(([key]) => `The parameter ${quotedText(key)} is unknown.${hintFor(key, schemas, own)}`)
  const more = unknown.length - warnings.length
  return more > 0 ? [...warnings, `${more} more parameters are unknown.`] : warnings
}
