import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { checkout } from '#test/processes'
import { scratch, writeFiles } from '#test/scratch'
import { thirdPartyNotices } from '../../scripts/notices.js'

const built = readFileSync(join(checkout, 'dist', 'THIRD-PARTY-NOTICES.txt'), 'utf8')
const noticeOf = (name) => built.split(/^={80}\n/m).find((notice) => notice.startsWith(`${name} `))
const installedFile = (name, file) => readFileSync(join(checkout, 'node_modules', name, file), 'utf8').trim()

/** Returns the notices of a bundle that holds one package with these files. */
function noticesOfPackage(t, manifest, files) {
  const root = writeFiles(join(scratch(t), 'node_modules', '@scope', 'sample'), {
    'package.json': JSON.stringify({ name: '@scope/sample', version: '1.2.3', ...manifest }),
    'lib/index.js': '',
    ...files,
  })
  return thirdPartyNotices([join(root, 'lib', 'index.js')])
}

t.test('the build gives the version, licence and text of each kind of bundled package', async (t) => {
  const packages = {
    fastify: 'a direct dependency',
    'find-my-way': 'a transitive dependency',
    'lucide-react': 'a dependency of the console',
    scheduler: 'a transitive dependency of the console',
    'better-sqlite3': 'the addon',
  }
  for (const [name, kind] of Object.entries(packages)) {
    const { version, license } = JSON.parse(installedFile(name, 'package.json'))
    t.ok(noticeOf(name).startsWith(`${name} ${version}\nLicence: ${license}\n`), kind)
    t.ok(noticeOf(name).includes(installedFile(name, 'LICENSE')), kind)
  }
})

t.test('the build leaves out packages that are installed and not bundled', async (t) => {
  for (const name of ['esbuild', 'tap', 'prebuild-install']) t.equal(noticeOf(name), undefined, name)
})

t.test('NOTICE files and the licences of bundled subfolders are included', async (t) => {
  const files = {
    'LICENSE.md': 'the licence',
    NOTICE: 'the attribution',
    'lib/LICENSE': 'the licence of copied code',
    'lib/license.js': 'source code',
    'unused/LICENSE': 'the licence of unused code',
  }
  const notices = noticesOfPackage(t, { license: 'Apache-2.0' }, files)
  const included = Object.keys(files).filter((name) => notices.includes(files[name]))
  t.same(included, ['LICENSE.md', 'NOTICE', 'lib/LICENSE'])
})

t.test("a package with no licence file gets its README's section and the standard text", async (t) => {
  const readme = '# Sample\n\n## License\n\nCopyright the authors\n\nAll of them.\n\n## Usage\n'
  const notices = noticesOfPackage(t, { license: 'ISC', author: { name: 'the authors' } }, { 'README.md': readme })
  t.match(notices, 'Its author is the authors.')
  t.match(notices, 'Copyright the authors\n\nAll of them.\n\nThe standard text of its licence:\n\nPermission to use')
})

t.test('an unknown licence or a missing text fails the build, and names the package', async (t) => {
  const files = { LICENSE: 'a text' }
  t.throws(() => noticesOfPackage(t, {}, files), /@scope\/sample 1\.2\.3 has no known licence: it declares none/)
  t.throws(() => noticesOfPackage(t, { license: 'GPL-3.0' }, files), /no known licence: it declares "GPL-3\.0"/)
  t.throws(() => noticesOfPackage(t, { license: 'Apache-2.0' }, {}), /@scope\/sample 1\.2\.3 has no licence file/)
})
