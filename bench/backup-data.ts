import { hash } from 'node:crypto'
import { closeSync, mkdirSync, openSync, writeFileSync, writeSync } from 'node:fs'
import { join } from 'node:path'

const WORDS = Array.from({ length: 4096 }, (_word, index) =>
  [...hash('sha1', `${index}`, 'buffer').subarray(0, 3 + (index % 7))]
    .map((byte) => 'etaoinshrdlucmfw'[byte % 16])
    .join(''),
)

/** Returns a row of a table of orders, as pg_dump writes it: about 160 bytes, which compress to less than half. */
function rowOf(id, revision) {
  const digest = hash('sha256', `${id} ${revision}`, 'buffer')
  const word = (at) => WORDS[digest.readUInt16LE(2 * at) % WORDS.length]
  const time = new Date(1_700_000_000_000 + id * 7000).toISOString()
  const note = Array.from({ length: 9 }, (_word, at) => word(at)).join(' ')
  const price = (digest.readUInt16LE(20) / 100).toFixed(2)
  return `${id}\t${digest.toString('hex', 16, 32)}\t${word(9)}@example.org\t${time}\t${price}\t${note}\n`
}

/** Writes a dump in which a scattered share of the rows, `changed`, has other values. */
export function writeDump(path, rows, { changed = 0 } = {}) {
  const file = openSync(path, 'w')
  const isChanged = (id) => (Math.imul(id ^ (id >>> 7), 0x9e3779b1) >>> 0) / 2 ** 32 < changed
  for (let first = 0; first < rows; first += 1000) {
    const ids = Array.from({ length: 1000 }, (_row, index) => first + index)
    writeSync(file, ids.map((id) => rowOf(id, isChanged(id))).join(''))
  }
  closeSync(file)
}

/** Writes text files of 5 KB on average, a hundred in each folder. Returns their paths. */
export function writeFileTree(root, count) {
  return Array.from({ length: count }, (_file, index) => {
    const folder = join(root, `folder${Math.floor(index / 100)}`)
    mkdirSync(folder, { recursive: true })
    const rows = Array.from({ length: 1 + (index % 63) }, (_row, line) => rowOf(index * 64 + line, 'file'))
    const path = join(folder, `file${index}.txt`)
    writeFileSync(path, rows.join(''))
    return path
  })
}
