import { invalidData } from '#runtime/formats/json'
import { type Dictionary, pythonText } from '#runtime/formats/python'
import { compileValidator } from '#runtime/formats/schema'
import { MAX_KEYS, TextMap } from '#types/common'

const checkedMap = compileValidator(TextMap)

/** As in SlapOS, a value that is not text is stored in its Python spelling. */
export function textMapOf(given: Dictionary, name: string, none = 'None'): TextMap {
  if (given.size > MAX_KEYS) throw invalidData(name, `it has more than ${MAX_KEYS} keys`)
  const entries = [...given].map(([key, item]) => [pythonText(key), pythonText(item ?? none)])
  return checkedMap(Object.fromEntries(entries), name)
}
