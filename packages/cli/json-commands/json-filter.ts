import { text } from 'node:stream/consumers'
import type { Static, TSchema } from 'typebox'
import { parseJson } from '#runtime/formats/json'
import { compileValidator } from '#runtime/formats/schema'

/** Reads JSON on standard input, and answers with JSON on standard output. */
export async function jsonFilter<Schema extends TSchema>(
  schema: Schema,
  answer: (input: Static<Schema>) => unknown,
): Promise<void> {
  const input = compileValidator(schema)(parseJson(await text(process.stdin), 'The input'), 'The input')
  process.stdout.write(JSON.stringify(await answer(input)))
}
