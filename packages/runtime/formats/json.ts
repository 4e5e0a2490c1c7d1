import { describeError, UserError } from '../errors.ts'

const MAX_DEPTH = 64
const MAX_VALUES = 1_000_000

export function invalidData(name: string, reason: string): UserError {
  return new UserError({ code: 'INVALID_DATA', message: `${name} is invalid: ${reason}.` })
}

function endOfString(json: string, start: number): number {
  for (let quote = json.indexOf('"', start + 1); quote >= 0; quote = json.indexOf('"', quote + 1)) {
    let backslashes = 0
    while (json[quote - backslashes - 1] === '\\') backslashes++
    if (backslashes % 2 === 0) return quote
  }
  return json.length
}

/**
 * Says which limit a JSON text exceeds, if any. This is checked before parsing, because a small text can make a very
 * large or very deep value.
 */
function exceededLimit(json: string, maxKeys: number): string | undefined {
  let depth = 0
  let values = 0
  const keysByDepth: number[] = []
  for (let index = 0; index < json.length; index++) {
    const character = json[index]
    if (character === '"') index = endOfString(json, index)
    else if (character === '[' || character === '{') keysByDepth[++depth] = 0
    else if (character === ':') keysByDepth[depth] = (keysByDepth[depth] ?? 0) + 1
    else if (character === ']' || character === '}') depth--
    if (character === ',' || character === '[' || character === '{') values++
    if (character === ':' && (keysByDepth[depth] ?? 0) > maxKeys) return `a map in it has more than ${maxKeys} keys`
    if (depth > MAX_DEPTH) return `it is nested deeper than ${MAX_DEPTH}`
    if (values > MAX_VALUES) return `it holds more than ${MAX_VALUES} values`
  }
  return undefined
}

export function parseJson(json: string, name: string, maxKeys = MAX_VALUES): unknown {
  const reason = exceededLimit(json, maxKeys)
  if (reason) throw invalidData(name, reason)
  try {
    return JSON.parse(json)
  } catch (error) {
    // The parser quotes the text around the fault, which can be a secret.
    throw invalidData(name, `it is not JSON${/ at position \d+/.exec(describeError(error))?.[0] ?? ''}`)
  }
}
