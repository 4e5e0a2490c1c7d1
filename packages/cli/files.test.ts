import { join } from 'node:path'
import t from 'tap'
import { scratch, writeFiles } from '#test/scratch'
import { formatClientFile, readClientFile } from './credentials/client-file.ts'
import { readParameterFile } from './parameters/parameter-file.ts'

const directory = scratch(t)
const saved = (content) => join(writeFiles(directory, { file: content }), 'file')
const WAYS_TO_SAVE = {
  plain: (text) => text,
  'Windows, with a byte-order mark': (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`,
  'UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16, big-endian, unmarked': (text) => Buffer.from(text, 'utf16le').swap16(),
}

t.test('a parameter file gives the same values in every format, however it was saved', async (t) => {
  const expected = {
    name: 'café\nbar',
    version: '1.10',
    id: '12345678901234567890',
    on: 'true',
    empty: '',
    _: '{"a":[1]}',
  }
  const formats = [
    '{\n\t"name": "café\\nbar",\n\t"version": 1.10, "id": 12345678901234567890, "on": true, "empty": null, "_": {"a": [1]}\n}',
    'name: |-\n  café\n  bar\nversion: 1.10\nid: 12345678901234567890\non: true\nempty:\n_:\n  a: [1]\n',
    `<?xml version='1.0' encoding='utf-8'?>\n<instance>\n${Object.entries(expected)
      .map(([id, text]) => `<parameter id="${id}">${text}</parameter>`)
      .join('\n')}</instance>`,
  ]
  for (const [way, save] of Object.entries(WAYS_TO_SAVE)) {
    for (const text of formats) t.strictSame(await readParameterFile(saved(save(text))), expected, way)
  }
})

t.test('an XML file is read in the code page that it declares', async (t) => {
  const xml =
    '<?xml version="1.0" encoding="windows-1252"?><instance><parameter id="a">caf\xe9 \x80</parameter></instance>'
  t.strictSame(await readParameterFile(saved(Buffer.from(xml, 'latin1'))), { a: 'café €' })
})

t.test('a bad parameter file is refused with its cause', async (t) => {
  await t.rejects(readParameterFile(saved(Buffer.from('a: b\nname: café', 'latin1'))), /Line 2 .* is not UTF-8/)
  await t.rejects(readParameterFile(saved('a: 1\na: 2')), /line 2: "a" is given twice/)
  await t.rejects(readParameterFile(saved('[1]')), /must map names to values/)
  await t.rejects(readParameterFile(saved('<!DOCTYPE a [<!ENTITY b "c">]><instance/>')), /DOCTYPE is not allowed/)
  await t.rejects(readParameterFile(saved('<a>'.repeat(100))), /nested deeper than 64/)
  await t.rejects(readParameterFile(saved(`a: ${'['.repeat(500_000)}`)), /nested deeper than 64/)
  await t.rejects(readParameterFile(saved(`a: [${'0,'.repeat(510_000)}]`)), /more than 1000000 words and marks/)
  await t.rejects(readParameterFile(saved('a: 1\n---\nb: 2')), /line 2: it holds a second document/)
  await t.rejects(readParameterFile('/dev/zero'), /larger than the limit/)
})

t.test('a client file reads back however it was saved', async (t) => {
  const settings = {
    masterUrl: 'https://127.0.0.1:5443',
    certFile: '/é/a.crt',
    keyFile: '/é/a.key',
    caFile: '/a b/ca.crt',
  }
  for (const save of Object.values(WAYS_TO_SAVE))
    t.same(await readClientFile(saved(save(formatClientFile(settings)))), settings)
  await t.rejects(readClientFile(saved('[slapos]\nMASTER_URL: https://127.0.0.1')), /has no cert_file/)
})

t.test('a value that YAML would drop or change is refused, and a pasting mistake is named', async (t) => {
  const read = (text) => readParameterFile(saved(text))
  const refusals = {
    'a: 1\npassword: !s3cret': /line 2: .* as a tag. Put the value in quotes/,
    'password: !env KEY': /as a tag/,
    'a: 1\npassword: &s3cret\n': /line 2: .* as an anchor/,
    'name: {{ NAME }}': /no variable is filled in/,
    '```yaml\nname: a\n```': /line 1: remove the fence/,
    'name:\u00a0a\nb: c': /line 1: it has a no-break space/,
    '// mine\n{"a": 1}': /a comment must start with "#"/,
    '': /it is empty/,
  }
  for (const [text, message] of Object.entries(refusals)) await t.rejects(read(text), message, text)
  t.same(await read('a: "!x"\nb: !!str 1\nc: &none\nd: *none\ne: &unused ""'), { a: '!x', b: '1', c: '', d: '', e: '' })
})
