import t from 'tap'
import { decodeSecret } from './secret-value.ts'

t.test('only a value of one line loses its final line end', async (t) => {
  const cases = {
    'pw\n': 'pw',
    'pw\r\n': 'pw',
    ' pw \t': ' pw \t',
    'pw\r': 'pw',
    'pw \n \n\n': 'pw ',
    'a\r\nb\r\n': 'a\r\nb\r\n',
  }
  for (const [given, stored] of Object.entries(cases)) {
    t.equal(decodeSecret(Buffer.from(given), false), stored, JSON.stringify(given))
    t.equal(decodeSecret(Buffer.from(given), true), given)
  }
})

t.test('text is read as editors save it, and other bytes are refused', async (t) => {
  const marked = '\ufeffpäss🔑\r\n'
  for (const bytes of [Buffer.from(marked), Buffer.from(marked, 'utf16le'), Buffer.from(marked, 'utf16le').swap16()])
    t.equal(decodeSecret(bytes, false), 'päss🔑')
  const refused = [Buffer.from('päss', 'latin1'), Buffer.from('pass', 'utf16le'), Buffer.from([0xff, 0xfe, 0x00, 0xd8])]
  for (const bytes of refused) t.throws(() => decodeSecret(bytes, true), { code: 'SECRET_NOT_TEXT', remedy: /base64/ })
})
