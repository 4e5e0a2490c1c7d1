import assert from 'node:assert/strict'
import { useOwnNetwork } from '#test/network'
import { eventually } from '#test/processes'
import { ThreeComputers } from '#test/three-computers'
import { report, scoped } from '../../bench/measure.ts'

const SITE_LIMIT_S = 20
const STATUS_LIMIT_S = 30

// Loses each computer in turn, for long enough that its standbys and PBSes are replaced, and brings it back.
await scoped(async (t) => {
  await useOwnNetwork(t)
  const three = await ThreeComputers.start(t, { 'failover-replace-after': '10s' })
  const { master, cluster } = three
  const idsOfBackups = async () => (await cluster.json('backup', 'list', 'shop')).map(({ id }) => id)
  for (const computer of ['COMP-1', 'COMP-2', 'COMP-3']) {
    const backups = await idsOfBackups()
    const times = await three.lose(computer)
    await eventually(async () => {
      const services = await Promise.all(['shop', 'reader'].map((title) => master.service(title)))
      return services.every(({ status, groups }) => status === 'ok' && groups[0].isProtected)
    }, 120_000)
    const whole = await three.bringBack()
    await eventually(async () => {
      const kept = await idsOfBackups()
      const { instances } = await master.service('shop')
      const computers = instances.filter(({ parent, requested }) => parent && requested).map((one) => one.computer)
      const isTidy = !instances.some(({ title }) => title.startsWith('replaced'))
      return backups.every((id) => kept.includes(id)) && new Set(computers).size === 3 && isTidy
    }, 120_000)
    await three.whole()
    const figures = Object.entries({ ...times, whole }).map(([name, seconds]) => `${name} ${seconds.toFixed(1)} s`)
    report(`Without ${computer}`, figures.join(', '))
    assert.ok(times.site <= SITE_LIMIT_S && times.status <= STATUS_LIMIT_S, 'it took too long')
  }
})
