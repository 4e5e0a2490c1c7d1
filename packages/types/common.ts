import * as Type from 'typebox'

/** Control characters and lone surrogates cannot travel in the XML that SlapOS clients read. */
const NOT_IN_XML = /[^\t\n\r\u0020-\ud7ff\ue000-\ufffd\u{10000}-\u{10ffff}]/u

export function withoutControlCharacters(text: string): string {
  return text.replace(new RegExp(NOT_IN_XML, 'gu'), '')
}

const Text = Type.Refine(
  Type.String(),
  (text) => !NOT_IN_XML.test(text),
  () => 'must not hold control characters other than tabs and line ends',
)

export function line(maxLength: number): Type.TString {
  return Type.Refine(
    Type.String({ minLength: 1, maxLength }),
    // The schema's `maxLength` counts graphemes, which combining marks can make of any size, so code units are limited
    // too.
    (text) => text.length <= 2 * maxLength && !NOT_IN_XML.test(text) && !/[\r\n]/.test(text),
    () => `must be one line of up to ${maxLength} characters, with no control characters`,
  )
}

export const Title = Type.Refine(
  line(255),
  // A browser removes the segments "." and ".." from every URL.
  (text) => text !== '.' && text !== '..',
  () => 'must not be "." or ".."',
)

/** A blank title is refused only for something new, so that whatever already has a blank title can still be reached. */
export function isBlank(title: string): boolean {
  return /^[\s\p{Default_Ignorable_Code_Point}]*$/u.test(title)
}

export const ReleaseUrl = line(2048)

/**
 * Count the keys before validating a map: the schema takes many seconds to explain what is wrong with a far larger map.
 */
export const MAX_KEYS = 10_000

/** Parameters, SLAs and connection values are flat maps of text. Structured values travel as JSON under the key `_`. */
export const TextMap = Type.Refine(
  Type.Object({}, { additionalProperties: Text, maxProperties: MAX_KEYS }),
  (map) => Object.keys(map).every((key) => key !== '' && !NOT_IN_XML.test(key)),
  () => 'must not have an empty key, or one with control characters',
) as Type.TSchema as Type.TUnsafe<TextMap>
export type TextMap = Record<string, string>

export function nullable<Schema extends Type.TSchema>(schema: Schema): Type.TUnion<[Schema, Type.TNull]> {
  return Type.Union([schema, Type.Null()])
}

/** The body of an error reply, as RFC 9457 defines it. */
export const Problem = Type.Object({
  type: Type.String(),
  title: Type.String(),
  status: Type.Integer(),
  code: Type.String({ description: 'Stable, for programs.' }),
  detail: Type.String(),
  remedy: Type.Optional(Type.String()),
})
export type Problem = Type.Static<typeof Problem>

export const WatchQuery = Type.Object({
  after: Type.Optional(Type.Integer({ minimum: 0, description: 'The cursor of the last reply.' })),
  wait: Type.Optional(Type.Integer({ minimum: 0, maximum: 60, description: 'Seconds to wait for a change.' })),
})
export type WatchQuery = Type.Static<typeof WatchQuery>

export const Time = Type.String({ format: 'date-time' })

/** These schema options refuse a body with an unknown field, so that a typing error is never ignored. */
export const CLOSED = { additionalProperties: false }

export const PageQuery = Type.Object({
  after: Type.Optional(Type.String({ description: 'The `next` of the last page.' })),
  limit: Type.Optional(Type.Integer({ minimum: 1, maximum: 1000 })),
})
export type PageQuery = Type.Static<typeof PageQuery>

export function page<Item extends Type.TSchema>(item: Item): Type.TUnsafe<Page<Type.Static<Item>>> {
  return Type.Unsafe(Type.Object({ items: Type.Array(item), next: nullable(Type.String()) }))
}
export interface Page<Item> {
  items: Item[]
  next: string | null
}
