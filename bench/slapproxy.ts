import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { ApiCaller, marshalAsPython } from '#test/api-caller'
import { eventually, launch, peer } from '#test/processes'
import { freeSubnet, scratch } from '#test/scratch'

/** Starts the stock slapproxy with one computer, and returns a client of it. */
export async function startSlapproxy(t, partitions) {
  const home = scratch(t, 'slapproxy-')
  const host = `${await freeSubnet()}.0.3`
  const cfg = join(home, 'proxy.cfg')
  const settings = `host = ${host}\nport = 5000\ndatabase_uri = ${join(home, 'proxy.db')}`
  writeFileSync(cfg, `[slapos]\ncomputer_id = COMP-1\n[slapproxy]\n${settings}\n`)
  const child = launch(peer('slapos'), ['proxy', 'start', '--cfg', cfg], { stdio: 'ignore' })
  const closed = once(child, 'close')
  const client = new ApiCaller({ url: `http://${host}:5000`, actors: [] })
  t.teardown(async () => {
    await client.pool.destroy()
    child.kill()
    await closed
  })

  const list = Array.from({ length: partitions }, (_unused, index) => ({
    reference: `slappart${index}`,
    address_list: [{ addr: `127.1.${index >> 8}.${index & 255}`, netmask: '255.255.255.255' }],
    tap: { name: `slaptap${index}` },
  }))
  const xml = marshalAsPython({ reference: 'COMP-1', address: '127.0.0.1', netmask: '255.0.0.0', partition_list: list })
  await eventually(async () => (await client.slap('loadComputerConfigurationFromXML', { xml })).status === 200)
  return client
}
