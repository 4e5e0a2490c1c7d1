import { mapValues } from '#runtime/maps'
import type { TextMap } from '#types/common'
import { type Options, untaintedText } from '../escaping/values.ts'
import { decodeParameters } from '../schemas/validation.ts'

/** How structured values travel through the master, which holds flat text. */
export interface Encoding {
  suffix: string
  encode(values: Options): TextMap
  decode(values: TextMap): Options
}

export const flat: Encoding = {
  suffix: '',
  encode: (values) => mapValues(values, untaintedText),
  decode: (values) => values,
}

export const serialised: Encoding = {
  suffix: '.serialised',
  encode: (values) => ({ _: JSON.stringify(values) }),
  decode: decodeParameters,
}

export const AS_JSON = 'The same, with the values as JSON under the key `_`.'
