import { appendFileSync, cpSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { checkout, run } from '#test/processes'
import { scratch, writeFiles } from '#test/scratch'

function copyOfSource(t) {
  const folder = scratch(t)
  for (const name of ['package.json', 'packages', 'services']) {
    cpSync(join(checkout, name), join(folder, name), { recursive: true })
  }
  return folder
}

function checkImports(cwd) {
  return run(process.execPath, [join(checkout, 'scripts', 'check-imports.js')], { cwd })
}

t.test('an import that goes upwards is named, however it is written', async (t) => {
  const folder = copyOfSource(t)
  t.same(await checkImports(folder), { status: 0, stdout: '', stderr: '' })

  const upwards = {
    'store/paging.ts': "import { requestService } from '../instances/requests.ts'",
    'groups/group.ts': "import type { Promotion } from '../failover/procedures.ts'",
    'access/rights.ts': "export { overviewOf } from '#services/master/health/overview'",
    'placement/sla.ts': "await import('../api/app.ts')",
  }
  for (const [file, line] of Object.entries(upwards)) appendFileSync(join(folder, 'services/master', file), `${line}\n`)
  const { status, stderr } = await checkImports(folder)
  t.equal(status, 1)
  const named = [...stderr.matchAll(/^services\/master\/(\S+) imports services\/master\/\S+, which lies above/gm)]
  t.same(named.map(([, file]) => file).sort(), Object.keys(upwards).sort())
})

t.test('a new folder must be given its place', async (t) => {
  const folder = copyOfSource(t)
  writeFiles(folder, { 'services/master/billing/invoices.ts': 'export const invoices = []\n' })
  t.match(await checkImports(folder), { status: 1, stderr: '"billing" is not listed' })
})
