import t from 'tap'
import { DAY } from '#runtime/time'
import { BrowserSession, launchBrowser, PHONE } from '#test/browser'
import { InProcessMaster } from '#test/in-process-master'
import { RELEASE } from '#test/master'
import { eventually } from '#test/processes'
import { throughput } from '../../../bench/measure.ts'

// The test plays the computers, so that it can have every kind of trouble, and many sites.
const master = await InProcessMaster.create(t)
const { admin } = master
const computer = await master.addComputer({ partitions: 20 })
const ann = await master.addUser('ann')
const browser = await launchBrowser()
t.teardown(() => browser.close())

async function visitorFor(actor, options) {
  const { localUrl, token } = await actor.post('login-links')
  return BrowserSession.signIn(browser, `${localUrl}/#/login/${token}`, options)
}
const visitor = await visitorFor(admin)
const { page } = visitor
const rows = page.locator('tbody tr')

t.test('the overview names each kind of trouble, and leads to its cause', async (t) => {
  await visitor.sees('Nothing is wrong')
  await master.report(await ann.request('db', RELEASE), { status: 'error', message: 'The disk is full.' })
  const shop = await admin.request('shop', RELEASE)
  const pbs = await admin.put(`instances/${shop.guid}/children/pbs`, { release: RELEASE, type: 'pull-backup' })
  await master.report(pbs, { status: 'error', message: 'The newest backup is stale.' })
  const soon = new Date(Date.now() + 3 * DAY).toISOString()
  await master.report(shop, {
    connection: { 'master-certificate-expires-at': soon, 'master-key-upload-url': 'https://x/' },
  })
  await computer.get(`computers/${computer.id}/work?clock=${Date.now() + 300_000}`)

  const causes = {
    'db fails': 'The disk is full.',
    'The backups of shop (pbs) are stale or failing': 'The newest backup is stale.',
    'The certificate of shop expires soon': 'Valid until',
  }
  for (const [finding, cause] of Object.entries(causes)) {
    await visitor.link(finding).click()
    await page.locator('.tabs').waitFor()
    t.match(await visitor.text(), cause)
    await visitor.link('Overview').click()
  }
  await visitor.sees(/The clock of .* ahead of the master's/)
  t.same(await visitor.barriers(), [])
})

t.test('a user signs in with a token over TLS, and sees only what is theirs', async (t) => {
  const hers = await BrowserSession.signIn(browser, `${master.url}/#/services`, { ignoreHTTPSErrors: true })
  await hers.field('Or paste an API token').fill('wrong')
  await hers.button('Sign in').click()
  await hers.sees('unknown, used or expired')
  t.same(await hers.barriers(), [])
  await hers.field('Or paste an API token').fill(` ${ann.credential.token} `)
  await hers.button('Sign in').click()
  await hers.link('db').waitFor()
  t.equal(await hers.page.evaluate('document.cookie'), '')
  t.equal(await hers.link('Users').count(), 0)
  for (const route of ['#/', '#/services', '#/audit', '#/tokens', `#/computers/${computer.id}`]) {
    await hers.open(route)
    t.notMatch(await hers.text(), /shop/, route)
  }
  await hers.open('#/services/shop?owner=admin')
  t.notMatch(await hers.text(), 'SOFTINST')

  await hers.button('Sign out').click()
  await hers.field('Or paste an API token').waitFor()
  t.same(
    (await ann.get('credentials')).items.map(({ kind }) => kind),
    ['api-token'],
  )
  t.same(hers.faults, [])
})

t.test('hostile text stays text', async (t) => {
  const markup = '<img src=x onerror="window.hacked=1">'
  const titles = [markup, `a/../b?owner=ann#%41&'"`, '__proto__', `\u202eevil ${'W'.repeat(240)}`]
  const phone = await visitorFor(admin, { viewport: PHONE })
  for (const title of titles) {
    const root = await admin.request(title, RELEASE, { parameters: { [markup]: markup } })
    const connection = { url: 'javascript:window.hacked=1', [markup]: markup, 'warning-list': markup }
    await master.report(root, { status: 'error', message: markup, connection })
    await phone.open('#/services')
    await phone.link(title).click()
    await phone.sees('javascript:window')
    t.equal(await phone.page.locator('h1').textContent(), title)
    t.equal(await phone.page.locator('main img, main a[href^=javascript]').count(), 0)
  }
  t.same(await phone.barriers(), [])
  for (const route of ['#/', '#/services', '#/audit', `#/computers/${computer.id}`]) {
    await phone.open(route)
    await phone.sees(markup)
    t.same(await phone.barriers(), [], route)
  }
  t.same([await phone.page.evaluate('window.hacked'), phone.faults], [undefined, []])
  await phone.page.close()
})

t.test("a release's own schema makes the form, and an edit keeps what it does not touch", async (t) => {
  const properties = {
    workers: { title: 'Workers', type: 'integer', minimum: 1 },
    code: { title: 'Code', type: 'string' },
    limits: { title: 'Limits', type: 'object', group: 'Tuning' },
  }
  const url = 'file:///releases/web/main.json'
  const documents = { [url]: { $id: url, type: 'object', required: ['workers'], properties } }
  const schemas = { types: [{ type: 'default', shared: false, serialised: true, url }], documents }
  await computer.post(`computers/${computer.id}/release-reports`, {
    release: RELEASE,
    status: 'ok',
    message: '',
    schemas,
  })
  const stored = async () => JSON.parse((await admin.get('services/typed')).parameters._)

  await visitor.open('#/new/service')
  await visitor.field('Title').fill('typed')
  await visitor.field('Code').fill('007')
  await visitor.button('Request').click()
  await visitor.sees('"workers" is required')
  t.equal(await page.locator(':focus').getAttribute('aria-invalid'), 'true')
  await page.keyboard.type('4')
  await page.keyboard.press('Enter')
  await visitor.link('Edit').click()
  t.same(await stored(), { code: '007', workers: 4 })

  await visitor.field('Workers (required)').fill('8')
  await admin.request('typed', RELEASE, {
    parameters: { _: '{"workers": 4, "code": "meanwhile", "limits": {"a": 1}}' },
  })
  await visitor.button('Save').click()
  await page.locator('.tabs').waitFor()
  t.same(await stored(), { workers: 8, code: 'meanwhile', limits: { a: 1 } })

  await admin.post(`computers/${computer.id}/releases`, { release: 'file:///next' })
  await computer.post(`computers/${computer.id}/release-reports`, {
    release: 'file:///next',
    status: 'ok',
    message: '',
  })
  await visitor.button('Upgrade').click()
  await visitor.field('New release').fill('file:///next')
  await visitor.confirm('Upgrade')
  await visitor.sees('file:///next · type default')
})

t.test('computers, users and tokens are managed', async (t) => {
  const shownToken = () => visitor.dialog.locator('pre').first().textContent()
  await visitor.open('#/computers')
  await visitor.button('Enrol a computer').click()
  await visitor.confirm('Create a token')
  const { id } = await master.enrol(await shownToken(), 'computer', 'attic')
  await visitor.confirm('Close')
  await visitor.link(id).click()
  await visitor.button('Edit').click()
  await visitor.field('Labels').fill('region = north\n')
  await visitor.confirm('Save')
  await visitor.sees('region=north')
  await visitor.button('Supply a release').click()
  await visitor.dialog.getByLabel('Release').fill(RELEASE)
  await visitor.confirm('Supply')
  await visitor.sees(/^Installing$/)
  t.match(await admin.get(`computers/${id}`), {
    labels: { region: 'north' },
    open: true,
    releases: [{ release: RELEASE }],
  })

  await visitor.open('#/users')
  await visitor.button('Add a user').click()
  await visitor.field('Name').fill('Bad Name')
  await visitor.confirm('Add')
  await visitor.sees('lower-case letters, digits and')
  await visitor.field('Name').fill('bob')
  await visitor.field('Most sites').fill('5')
  await visitor.confirm('Add')
  await visitor.button('Invite bob').waitFor()
  t.match(await admin.get('users/bob'), { role: 'user', quota: { shared: 5 } })

  await visitor.open('#/tokens')
  await visitor.button('New API token').click()
  await visitor.field('Whose it is').fill('bob')
  await visitor.confirm('Create')
  const headers = { authorization: `Bearer ${await shownToken()}` }
  const statusOfBob = async () => (await ann.send('GET', '/v1/me', undefined, headers)).status
  t.equal(await statusOfBob(), 200)
  await visitor.confirm('Close')
  await rows.filter({ hasText: 'bob' }).getByRole('button').click()
  await visitor.confirm('Revoke')
  await visitor.sees('is revoked')
  t.equal(await statusOfBob(), 401)
})

t.test('1,000 sites are paged and searched', async (t) => {
  await visitor.open('#/api')
  await admin.patch('users/admin', { quota: { shared: null } })
  await throughput(1000, 32, (index) => admin.request(`site-${`${index}`.padStart(5, '0')}`, RELEASE, { shared: true }))
  await visitor.open('#/sites')
  await visitor.link('site-00000').waitFor()
  t.equal(await rows.count(), 50)
  await visitor.button('Next').click()
  await visitor.link('site-00050').waitFor()
  await page.getByRole('searchbox').pressSequentially('TE-0099')
  await eventually(async () => (await rows.count()) === 10)
  await visitor.link('site-00999').click()
  await page.goBack()
  t.equal(await page.getByRole('searchbox').inputValue(), 'TE-0099')
})

t.test('a silent computer shows, and so does a master that is away', async (t) => {
  master.elapsedMs += 3_700_000
  await visitor.open('#/')
  await page.getByRole('link', { name: `(${computer.id}) is silent` }).click()
  await visitor.sees('Its agent does not call')
  await master.service.stop()
  await visitor.sees('The master does not answer, so this page')
  await master.start()
  await page.locator('.offline').waitFor({ state: 'detached' })
  t.same(visitor.faults, [])
})
