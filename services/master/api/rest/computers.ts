import * as Type from 'typebox'
import { requireReleaseUrl } from '#profile/buildout/release-url'
import type { Server } from '#runtime/http/server'
import { CLOSED, PageQuery, page, ReleaseUrl, Title } from '#types/common'
import { ComputerChange, ComputerView } from '#types/computer'
import { LogQuery, Logs } from '#types/logs'
import { ReleaseChoice } from '#types/service'
import { changeComputer, ensureComputer, removeComputer } from '../../computers/edits.ts'
import { listComputers, showComputer } from '../../computers/views.ts'
import { bangComputer } from '../../instances/bangs.ts'
import { removeRelease, supplyOf, supplyRelease } from '../../releases/supplies.ts'
import type { Caller } from '../../store/callers.ts'
import type { Change } from '../../store/change.ts'
import type { ApiContext } from '../context.ts'
import { admins, operators, people } from '../roles.ts'

const COMPUTER = '/v1/computers/:id'
const params = Type.Object({ id: Type.String() })
const ofRelease = Type.Object({ id: Type.String(), release: ReleaseUrl })
const response = { 200: ComputerView }

export function addComputerRoutes(app: Server, { store, logs }: ApiContext): void {
  function edit(caller: Caller, id: string, work: (change: Change) => Promise<void>): Promise<ComputerView> {
    return store.write(caller, async (change) => {
      await work(change)
      return showComputer(change, id)
    })
  }

  app.get(
    '/v1/computers',
    {
      config: people,
      schema: { summary: 'List computers', querystring: PageQuery, response: { 200: page(ComputerView) } },
    },
    ({ caller, query }) => store.read(caller, (snapshot) => listComputers(snapshot, query)),
  )

  app.post(
    '/v1/computers',
    {
      config: admins,
      schema: {
        summary: 'Create a computer, or find it by title',
        body: Type.Object({ title: Title }, CLOSED),
        response,
      },
    },
    ({ caller, body }) =>
      store.write(caller, async (change) => showComputer(change, await ensureComputer(change, body.title))),
  )

  app.get(COMPUTER, { config: people, schema: { summary: 'Show a computer', params, response } }, (request) =>
    store.read(request.caller, (snapshot) => showComputer(snapshot, request.params.id)),
  )

  app.patch(
    COMPUTER,
    {
      config: admins,
      schema: { summary: 'Label, rename, open or close a computer', params, body: ComputerChange, response },
    },
    ({ caller, params, body }) => edit(caller, params.id, (change) => changeComputer(change, params.id, body)),
  )

  app.delete(
    COMPUTER,
    { config: admins, schema: { summary: 'Remove a computer that runs nothing', params } },
    ({ caller, params }) => store.write(caller, (change) => removeComputer(change, params.id)),
  )

  app.post(
    `${COMPUTER}/bang`,
    { config: operators, schema: { summary: 'Deploy one instance of each tree on a computer again', params } },
    ({ caller, params }) => store.write(caller, (change) => bangComputer(change, params.id)),
  )

  app.post(
    `${COMPUTER}/releases`,
    { config: admins, schema: { summary: 'Supply a release', params, body: ReleaseChoice, response } },
    ({ caller, params, body }) => {
      requireReleaseUrl(body.release)
      return edit(caller, params.id, (change) => supplyRelease(change, params.id, body.release))
    },
  )

  app.get(
    `${COMPUTER}/releases/:release/logs`,
    {
      config: admins,
      schema: {
        summary: "Read the output of a release's builds",
        params: ofRelease,
        querystring: LogQuery,
        response: { 200: Logs },
      },
    },
    ({ caller, params, query }) => logs.readBuilds(caller, params.id, params.release, query),
  )

  app.delete(
    `${COMPUTER}/releases/:release`,
    {
      config: admins,
      schema: {
        summary: 'Remove a release, once no instance there uses it',
        params: ofRelease,
        response,
      },
    },
    ({ caller, params: { id, release } }) =>
      edit(caller, id, async (change) => {
        await supplyOf(change.db, id, release)
        await removeRelease(change, id, release)
      }),
  )
}
