import { readlinkSync } from 'node:fs'
import { join } from 'node:path'
import { Duplex } from 'node:stream'
import t from 'tap'
import { eventually, processesIn, signal } from '#test/processes'
import { scratch } from '#test/scratch'
import { pullVerified } from './pull.ts'

const silentPeer = { openStream: async () => new Duplex({ read() {}, write: (_chunk, _encoding, done) => done() }) }

for (const [direction, streamEnd] of Object.entries({ receiving: 0, sending: 1 })) {
  t.test(`a pull fails at once when its ${direction} relay is killed`, async (t) => {
    const home = scratch(t)
    t.chdir(home)
    const pull = { from: silentPeer, version: { id: 1, largest: 1 }, into: join(home, 'copy'), timeoutMs: 60_000 }
    const failing = t.rejects(pullVerified(pull), /rsync exited with status/)
    const relays = await eventually(() => {
      const found = processesIn(home).filter(({ command }) => command === 'cat ')
      return found.length === 2 && found
    })
    const fileOf = (pid, descriptor) => readlinkSync(`/proc/${pid}/fd/${descriptor}`)
    await signal('KILL', [relays.find(({ pid }) => fileOf(pid, streamEnd) === fileOf(pid, 3))])
    await failing
  })
}
