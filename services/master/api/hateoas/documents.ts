import { UserError } from '#runtime/errors'
import { formatInstanceXml } from '#runtime/formats/instance-xml'
import { instanceFor } from '../../access/lookup.ts'
import { notFound, quoted } from '../../errors.ts'
import type { Snapshot } from '../../store/change.ts'
import { allComputers, requireComputerRow } from '../../store/computers.ts'
import { findService, isLive, loadInstanceRow, rootsOf, treeOf } from '../../store/instances.ts'
import type { Instance } from '../../store/tables.ts'
import { decodeMap } from '../../store/text-maps.ts'
import { computerNews, instanceNews } from '../stock/news.ts'

/** The client does not escape the value, so it runs to the last quote. */
const QUERY = /^portal_type:"([^"]+)" AND validation_state:validated(?: AND (title|reference):="(.*)")?$/s
const SLAP_STATES = { started: 'start_requested', stopped: 'stop_requested', destroyed: 'destroy_requested' }

type Row = Record<'title' | 'reference' | 'relative_url', string>

function treeRow({ title, number, guid, release }: Instance): Row & { url_string: string } {
  return { title, reference: `HOSTSUBS-${number}`, relative_url: `instance_tree_module/${guid}`, url_string: release }
}

async function treeRows({ db, caller }: Snapshot, title: string | undefined): Promise<Row[]> {
  if (title === undefined) return (await rootsOf(db, caller.id)).map(treeRow)
  const root = await findService(db, caller.id, title)
  return root ? [treeRow(root)] : []
}

async function computerRows({ db }: Snapshot): Promise<Row[]> {
  const computers = await allComputers(db)
  return computers.map(({ id, title }) => ({ title, reference: id, relative_url: `compute_node_module/${id}` }))
}

/** Answers the searches that the stock client makes. Old clients use the second name of each type. */
export async function search(snapshot: Snapshot, query: string): Promise<Row[]> {
  const [, type, key, value] = QUERY.exec(query) ?? []
  const matches = (row: Row): boolean => !key || row[key as keyof Row] === value
  if (type === 'Instance Tree' || type === 'Hosting Subscription') {
    return (await treeRows(snapshot, key === 'title' ? value : undefined)).filter(matches)
  }
  if (type === 'Compute Node' || type === 'Computer') return (await computerRows(snapshot)).filter(matches)
  throw new UserError({
    code: 'UNKNOWN_QUERY',
    message: `This master cannot search for ${quoted(query)}.`,
    remedy: 'It finds instance trees and compute nodes, by title or reference. The REST API has the rest.',
  })
}

function form(type: string, values: Record<string, unknown>): object {
  const fields = Object.entries(values).map(([name, value]) => [
    `my_${name}`,
    { type: 'StringField', key: `field_my_${name}`, default: value },
  ])
  const view = { form_id: { key: 'form_id', default: 'slaposjs_view' }, ...Object.fromEntries(fields) }
  return { _links: { type: { name: type } }, _embedded: { _view: view } }
}

async function treeForm(snapshot: Snapshot, guid: string): Promise<object> {
  const root = await loadInstanceRow(snapshot.db, await instanceFor(snapshot, 'read', guid))
  const instances = (await treeOf(snapshot.db, guid)).filter((instance) => isLive(instance) && instance.requested)
  const connection = Object.entries(decodeMap(root.connection))
  return form('Instance Tree', {
    ...treeRow(root),
    source_reference: root.type,
    root_slave: root.shared,
    slap_state: SLAP_STATES[root.state],
    text_content: formatInstanceXml(decodeMap(root.parameters)),
    connection_parameter_list: connection.map(([key, value]) => ({ connection_key: key, connection_value: value })),
    news: { instance: await Promise.all(instances.map((instance) => instanceNews(snapshot, instance))) },
  })
}

export async function traverse(snapshot: Snapshot, relativeUrl: string): Promise<object> {
  const [module, id = ''] = relativeUrl.split('/')
  if (module === 'instance_tree_module') return treeForm(snapshot, id)
  if (module !== 'compute_node_module') throw notFound('NO_DOCUMENT', `There is no document ${quoted(relativeUrl)}.`)
  const computer = await requireComputerRow(snapshot.db, id)
  const news = { computer: computerNews(computer, snapshot.now) }
  return form('Compute Node', { reference: computer.id, title: computer.title, news })
}
