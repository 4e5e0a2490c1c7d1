import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { checkout } from '#test/processes'
import { parsePage } from './page.ts'
import { LOCAL_CLUSTER_PAGES, RENTED_SERVERS_PAGE, SERVER_PAGES } from './tours.ts'

const read = (page) => readFileSync(join(checkout, page), 'utf8')
const names = readdirSync(join(checkout, 'docs', 'guide')).filter((name) => name.endsWith('.md'))
const pages = names.map((name) => `docs/guide/${name}`)

t.test('every block of the guide is run by a tour, or says why it cannot be', async (t) => {
  const toured = [...LOCAL_CLUSTER_PAGES, ...SERVER_PAGES, RENTED_SERVERS_PAGE, 'README.md']
  for (const page of [...pages, 'README.md']) {
    const runnable = parsePage(read(page)).filter(({ markers }) => !markers['not run'])
    t.equal(runnable.length > 0, toured.includes(page), page)
  }
})

t.test("the guide's first page lists all others, and each leads to the next", async (t) => {
  const listed = [...read('docs/guide/README.md').matchAll(/^\d+\. \[.*?\]\((.*?)\)/gm)].map(([, name]) => name)
  t.same([...listed, 'README.md'].sort(), names.toSorted())
  const next = listed.map((name) => /^Next: \[.*\]\((.*)\)/m.exec(read(`docs/guide/${name}`))?.[1])
  t.same(next, [...listed.slice(1), undefined])
})
