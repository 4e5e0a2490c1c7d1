import { randomBytes } from 'node:crypto'
import { chmodSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { script } from '#test/release'
import { scratch, writeFiles } from '#test/scratch'
import { workbench } from '#test/workbench'
import { MAX_KEPT_LENGTH } from '#types/instance'
import { MAX_PACKED_LENGTH, restoreKeptFiles } from './kept-files.ts'

const part = (name, recipe, options = '') => `[buildout]\nparts += ${name}\n[${name}]\nrecipe = ${recipe}\n${options}\n`
const declare = (options) => part('declare', 'slapstack:declare', options)
const CHILD = part('child', 'slapos.cookbook:request', 'name = child')
const PASSWORD = part('password', 'slapos.cookbook:generate.password')
const SERVICE = script('main', 'etc/service/main', 'true')

const benchWith = (t, profile) => workbench(t, { 'instance.cfg': profile })
const declared = async (bench, detail) => (await bench.run({}, detail)).publication.declaration
const packed = (files, format = 1) => gzipSync(JSON.stringify({ format, files })).toString('base64')

t.test('only an instance that does nothing but request is stateless by itself', async (t) => {
  const outside = part('outside', 'slapos.cookbook:generate.password', `storage-path = ${scratch(t)}/password`)
  const cases = [
    [CHILD + PASSWORD, true],
    [PASSWORD, false],
    [CHILD + SERVICE + PASSWORD, false],
    [CHILD + part('command', 'plone.recipe.command', 'command = true'), false],
    [CHILD + part('command', 'slapstack:json-command', 'command-line = echo {}'), false],
    [CHILD + declare('stateless = false'), false],
    [SERVICE + PASSWORD + declare('stateless = true'), true],
    [CHILD + outside + declare('stateless = true'), false],
  ]
  for (const [profile, isStateless] of cases) {
    const declaration = await declared(benchWith(t, profile))
    t.same([declaration.isStateless, 'keptFiles' in declaration], [isStateless, isStateless])
  }
  t.same(await declared(benchWith(t, declare('fixed-address = true\nauxiliary = true'))), {
    isStateless: false,
    hasFixedAddress: true,
    isAuxiliary: true,
  })
  t.equal(await declared(benchWith(t, `${CHILD}return = url`)), undefined, 'a run that waits declares nothing')
})

t.test('kept files reach another partition with their modes, and are sent only when they change', async (t) => {
  const profile = CHILD + PASSWORD + declare('keep =\n  srv/my claims\n  absent')
  const first = benchWith(t, profile)
  const claims = randomBytes(100)
  writeFiles(first.directory, { 'srv/my claims': claims })
  chmodSync(first.path('srv/my claims'), 0o640)
  const { keptDigest, keptFiles } = await declared(first)

  const second = benchWith(t, profile)
  await restoreKeptFiles(second.directory, keptFiles)
  t.has(await declared(second, { keptDigest }), { keptDigest, keptFiles: undefined })
  t.equal(second.read('parts/password'), first.read('parts/password'))
  t.same(readFileSync(second.path('srv/my claims')), claims)
  t.equal(statSync(second.path('srv/my claims')).mode & 0o777, 0o640)

  second.write({ 'srv/my claims': 'newer' })
  await restoreKeptFiles(second.directory, keptFiles)
  t.equal(second.read('srv/my claims'), 'newer')
  t.ok((await declared(second, { keptDigest })).keptFiles)
})

t.test('what cannot be kept is an error', async (t) => {
  await t.rejects(benchWith(t, declare('keep = ../other')).run(), /"keep" names .*, which is not in the partition/)
  const bench = benchWith(t, CHILD + declare('keep = data'))
  writeFileSync(bench.path('data'), randomBytes(0.8 * MAX_KEPT_LENGTH))
  await t.rejects(bench.run(), /Its kept files take \d+ bytes when packed/)
  t.equal(MAX_PACKED_LENGTH, MAX_KEPT_LENGTH)
  bench.write({ 'instance.cfg': CHILD + declare('keep = folder'), 'folder/file': '' })
  await t.rejects(bench.run(), /folder is not a file/)
})

t.test('a restored file stays in the partition', async (t) => {
  const [partition, other] = [scratch(t), scratch(t)]
  symlinkSync(other, join(partition, 'link'))
  for (const path of [join(other, 'file'), `..${other}/file`, 'link/folder/file']) {
    await t.rejects(restoreKeptFiles(partition, packed([{ path, mode: 0o600, base64: '' }])), /outside the partition/)
  }
  t.same(readdirSync(other), [])
  await t.rejects(restoreKeptFiles(partition, packed([], 2)), /A newer slapstack/)
})
