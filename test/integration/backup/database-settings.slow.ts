import t from 'tap'
import { query } from '#test/databases'
import { TestDatabaseEngine } from '#test/engine'

const ENGINES = {
  postgres: {
    read: 'SHOW max_connections',
    usual: '100',
    refused: {
      'shared_preload_libraries=missing': /could not access file "missing"/,
      'work_mem=lots': /invalid value for parameter "work_mem"/,
      'wrok_mem=1MB': /unrecognized configuration parameter "wrok_mem"/,
      'synchronous_commit=off': /slapstack relies on its own value/,
    },
  },
  mariadb: {
    read: 'SELECT @@max_connections',
    usual: '151',
    refused: {
      'div_precision_increment=99': /option 'div_precision_increment'.*adjusted/,
      'max_conections=200': /unknown variable 'max_conections=200'/,
      'loose_port=1': /has no setting loose_port/,
      'log_bin=other': /slapstack relies on its own value/,
    },
  },
}

for (const [name, { read, usual, refused }] of Object.entries(ENGINES)) {
  t.test(`${name} never gets a setting that a scratch server has refused`, async (t) => {
    const engine = await TestDatabaseEngine.create(t, name)
    engine.setParameters('settings.max_connections=77')
    const url = await engine.serve(t, 'live')
    for (const [setting, reason] of Object.entries(refused)) {
      t.match(await engine.apply('live', 'settings.max_connections=88', `settings.${setting}`), reason)
      t.equal(await query(url, read), '77')
    }
    t.equal(await engine.apply('live'), '')
    t.equal(await query(url, read), usual, 'a setting that is removed has its default again')
  })
}
