import { BrowserSession, launchBrowser } from '#test/browser'
import { RELEASE, TestMaster } from '#test/master'
import { output, program } from '#test/processes'
import { elapsedMs, median, report, scoped, throughput } from './measure.ts'
import { atMost } from './targets.ts'

async function medianMs(count, work) {
  const times = []
  for (let round = 0; round < count; round++) times.push(await elapsedMs(() => work(round)))
  return Math.round(median(times))
}

const helpMs = await medianMs(21, () => output(process.execPath, [program, '--help']))
const nodeMs = await medianMs(21, () => output(process.execPath, ['-e', '']))
report(
  'slapstack --help',
  `${helpMs} ms, beside ${nodeMs} ms for an empty Node.js`,
  atMost(helpMs, { floor: 250, aim: 150 }, ' ms'),
)

const titleOf = (index) => `site-${`${index}`.padStart(5, '0')}`

async function measure(t, browser, count) {
  const master = await TestMaster.create(t)
  const { admin } = master
  await master.addComputer()
  await admin.request('front', RELEASE)
  await admin.patch('users/admin', { quota: { shared: null } })
  await throughput(count, 32, (index) => admin.request(titleOf(index), RELEASE, { shared: true }))
  const { localUrl, token } = await admin.post('login-links')
  const visitor = await BrowserSession.signIn(browser, `${localUrl}/#/login/${token}`)
  const { page } = visitor
  const shown = (text) =>
    page.waitForFunction((wanted) => document.querySelector('main')?.textContent.includes(wanted), text)
  async function loadMs(route, text) {
    await visitor.open(route)
    return medianMs(7, () => page.reload().then(() => shown(text)))
  }
  const overview = await loadMs('#/', 'Free partitions')
  const list = await loadMs('#/sites', titleOf(0))
  const search = await medianMs(7, async (round) => {
    await page.getByRole('searchbox').fill(titleOf(count - 1 - round))
    await shown(titleOf(count - 1 - round))
  })
  await page.getByRole('searchbox').fill('live')
  const live = await medianMs(7, (round) =>
    admin.request(`live-${round}`, RELEASE, { shared: true }).then(() => shown(`live-${round}`)),
  )
  await page.close()
  return {
    'loading the overview': overview,
    'loading the list of sites': list,
    'finding the last site': search,
    'showing a change': live,
  }
}

const browser = await launchBrowser()
const few = await scoped((t) => measure(t, browser, 100))
const many = await scoped((t) => measure(t, browser, 10_000))
await browser.close()
for (const [name, ms] of Object.entries(many)) {
  report(
    `The console, ${name}`,
    `${ms} ms with 10,000 sites, beside ${few[name]} ms with 100`,
    atMost(ms, { floor: 1000 }, ' ms'),
  )
}
