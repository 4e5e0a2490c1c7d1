import { distance } from 'fastest-levenshtein'
import type { TextMap } from '#types/common'
import type { ReleaseSchemas, SoftwareType } from '#types/release'
import { didYouMean } from '../suggest.ts'
import { type RequestKind, schemaPartsOf, schemaTypeOf } from './fields.ts'
import { parameterTexts, quotedText } from './parameter-texts.ts'

const MAX_WARNINGS = 20

interface KnownParameters {
  /** The names of the parameters that the schema describes. */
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

function knownParametersOf(schemas: ReleaseSchemas, type: SoftwareType): KnownParameters {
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

/** Names another type that takes the key, or else the known name that is nearest to it. */
function hintFor(key: string, schemas: ReleaseSchemas, own: KnownParameters): string {
  const other = schemas.types.find((type) => knownParametersOf(schemas, type).names.includes(key))
  if (other) return ` It is a parameter of ${other.shared ? 'shared instances of ' : ''}the type "${other.type}".`
  return didYouMean(key, own.names) || ' "slapstack release info" lists the parameters of a release.'
}

/** A release need not describe all its types, so only a name close to a described type gets a warning. */
function mistypedType({ types }: ReleaseSchemas, { type }: RequestKind): string[] {
  const normalised = type.normalize('NFKC').toLowerCase()
  const meant = types.find((one) => distance(normalised, one.type) <= Math.min(2, normalised.length / 4))
  if (!meant || types.some((one) => one.type === type)) return []
  return [`The release describes no type ${quotedText(type)}. Did you mean "${meant.type}"?`]
}

/** Returns a warning for each parameter that the schema of its type does not know. */
export function unknownParameters(schemas: ReleaseSchemas, kind: RequestKind, parameters: TextMap): string[] {
  const type = schemaTypeOf(schemas, kind)
  if (!type) return mistypedType(schemas, kind)
  const own = knownParametersOf(schemas, type)
  const unknown = [...parameterTexts(type, parameters)].filter(([key]) => !own.takes(key))
  const warnings = unknown
    .slice(0, MAX_WARNINGS)
    .map(([key]) => `The parameter ${quotedText(key)} is unknown.${hintFor(key, schemas, own)}`)
  const more = unknown.length - warnings.length
  return more > 0 ? [...warnings, `${more} more parameters are unknown.`] : warnings
}
