import t from 'tap'
import { FLAG_PATTERN, isTrue } from './flags.ts'

t.test('each spelling has its meaning, and other text has none', async (t) => {
  const read = (text) => (FLAG_PATTERN.test(text) ? isTrue(text) : undefined)
  for (const text of ['True', 'yes', 'Y', 'on', '1']) t.equal(read(text), true, text)
  for (const text of ['False', 'no', 'N', 'off', '0']) t.equal(read(text), false, text)
  for (const text of ['', 'none', '10', 'not true']) t.same([read(text), isTrue(text)], [undefined, false], text)
})
