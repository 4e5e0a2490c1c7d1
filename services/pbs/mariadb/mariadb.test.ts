import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import t from 'tap'
import { scratch } from '#test/scratch'
import { seeded } from '#test/virtual-time'
import { MAGIC, readEvents } from './binlog.ts'
import { extractTransactions } from './extraction.ts'
import { GtidPosition } from './gtids.ts'
import { scanFile } from './log-scan.ts'
import { StandbyRecord } from './receipts.ts'

function event(type, body, time = 0) {
  const bytes = Buffer.concat([Buffer.alloc(19), body, Buffer.alloc(4)])
  bytes.writeUInt32LE(time, 0)
  bytes.writeUInt8(type, 4)
  bytes.writeUInt32LE(bytes.length, 9)
  bytes.writeUInt32LE(crc32(bytes.subarray(0, -4)), bytes.length - 4)
  return bytes
}

const FORMAT = event(15, Buffer.from([1]))
const query = (text) => event(2, Buffer.concat([Buffer.alloc(14), Buffer.from(text)]))

function gtidList(sequence) {
  const body = Buffer.alloc(20)
  body.writeUInt32LE(1, 0)
  body.writeBigUInt64LE(BigInt(sequence), 12)
  return event(163, body)
}

/** Returns the events of one transaction, of one of the kinds that end in different ways. */
function transaction(sequence, random) {
  const kind = Math.floor(random() * 3)
  const gtid = Buffer.alloc(13)
  gtid.writeBigUInt64LE(BigInt(sequence), 0)
  gtid.writeUInt8(kind === 0 ? 1 : 0, 12)
  const rows = event(23, Buffer.alloc(random() < 0.02 ? 1_500_000 : Math.floor(random() * 200), sequence))
  const rest = [
    [query('DROP TABLE t')],
    [query('CREATE TABLE t (n int)'), rows, event(16, Buffer.alloc(8))],
    [rows, query('SAVEPOINT a'), rows, query('COMMIT')],
  ][kind]
  return [event(162, gtid, sequence), ...rest]
}

async function eventsIn(path) {
  const events = []
  for await (const batch of readEvents(path)) events.push(...batch)
  return Buffer.concat(events)
}

t.test('each whole transaction is extracted once, from files that overlap and are torn', async (t) => {
  const folder = scratch(t)
  for (let seed = 1; seed <= 60; seed++) {
    const random = seeded(seed)
    const upTo = (count) => Math.floor(random() * (count + 1))
    const log = Array.from({ length: 30 }, (_events, index) => transaction(index + 1, random))
    const files = []
    let whole = 0
    for (let number = 0; number < 4; number++) {
      const start = upTo(whole)
      const end = start + upTo(29 - start)
      const next = Buffer.concat(log[end])
      const torn = Buffer.concat([next.subarray(0, upTo(next.length - 1)), Buffer.alloc(upTo(1) * 40)])
      const path = join(folder, `${number}`)
      writeFileSync(path, Buffer.concat([MAGIC, FORMAT, gtidList(start), ...log.slice(start, end).flat(), torn]))
      const scan = await scanFile(path)
      if (scan.start !== start || scan.offset !== end) t.fail(`seed ${seed}: ${start} to ${end}`, { scan })
      files.push(path)
      whole = Math.max(whole, end)
    }
    const [after, stop] = [upTo(whole), upTo(40)]
    const into = join(folder, 'extracted')
    const { offset } = await extractTransactions(files, into, { after, isPast: (_offset, time) => time > stop * 1000 })
    const wanted = Math.max(after, Math.min(whole, stop))
    const isRight = (await eventsIn(into)).equals(Buffer.concat([FORMAT, ...log.slice(after, wanted).flat()]))
    if (offset !== wanted || !isRight) t.fail(`seed ${seed}: ${offset} in place of ${wanted}, or other events`)
  }
  t.pass()
})

t.test('a transaction may go on in the next relay log, and a gap ends the extraction', async (t) => {
  const folder = scratch(t)
  const [one, two, four] = [1, 2, 4].map((sequence) => transaction(sequence, () => 0.9))
  const contents = [[...one, ...two.slice(0, 2)], two.slice(2), [gtidList(3), ...four]]
  const files = contents.map((events, index) => {
    writeFileSync(join(folder, `${index}`), Buffer.concat([MAGIC, FORMAT, ...events]))
    return join(folder, `${index}`)
  })
  const into = join(folder, 'extracted')
  const position = GtidPosition.parse('0-7-1,\n5-7-100')
  t.same(await extractTransactions(files, into, { after: 101, position }), { offset: 102, reason: 'gap' })
  t.same(await eventsIn(into), Buffer.concat([FORMAT, ...two]))
})

t.test('a standby counts once it has caught up, and for as long as it gets on', async (t) => {
  const record = new StandbyRecord()
  function counts(now, offset, activeOffset, { place = `${offset}`, isReceiving = true } = {}) {
    record.add({ offset, place, isReceiving, isAcknowledging: true, lagMs: 0 }, activeOffset, now)
    return record.current(now) !== undefined
  }
  t.same([counts(0, 1, 50), counts(500, 20, 60), counts(1000, 60, 70)], [false, false, true])
  t.ok(counts(3900, 60, 71, { place: 'within a long transaction' }))
  t.ok(counts(6000, 60, 71, { place: 'within a long transaction' }))
  t.notOk(counts(7000, 60, 71, { place: 'within a long transaction' }), 'its disk hangs')
  t.ok(counts(7500, 71, 71))
  t.ok(counts(60_000, 71, 71), 'the database is idle')
  t.notOk(counts(63_000, 71, 71, { isReceiving: false }))
})
