import * as Type from 'typebox'
import type { Server } from '#runtime/http/server'
import { ReleaseUrl } from '#types/common'
import type { ReleaseReport } from '#types/computer'
import { requireActsForComputer } from '../../access/rights.ts'
import { productOf, releasesOfProduct } from '../../releases/products.ts'
import { reportRelease, supplyOf } from '../../releases/supplies.ts'
import type { ApiContext } from '../context.ts'
import { admins, everyCaller, operators } from '../roles.ts'
import { StockSupplyState, setSupply } from '../stock/computers.ts'
import { supplyNews } from '../stock/news.ts'
import { newsDictionary } from './documents.ts'
import { sendMarshalled } from './fields.ts'

const optional = Type.Optional(Type.String())
const installation = { computer_id: Type.String(), url: ReleaseUrl }
const Supply = Type.Object({ ...installation, state: Type.Optional(StockSupplyState) })
const Report = Type.Object({ ...installation, error_log: optional })
const Product = Type.Object({ software_product_reference: optional, software_release_url: optional })

const REPORTS: Record<string, ReleaseReport['status']> = {
  '/buildingSoftwareRelease': 'pending',
  '/availableSoftwareRelease': 'ok',
  '/softwareReleaseError': 'error',
  '/destroyedSoftwareRelease': 'destroyed',
}

export function addReleaseRoutes(app: Server, { store }: ApiContext): void {
  app.post('/supplySupply', { config: admins, schema: { body: Supply } }, ({ caller, body }) =>
    store.write(caller, (change) => setSupply(change, body.computer_id, body.url, body.state)),
  )

  for (const [route, status] of Object.entries(REPORTS)) {
    app.post(route, { config: operators, schema: { body: Report } }, ({ caller, body }) => {
      const report = { release: body.url, status, message: body.error_log ?? '' }
      return store.write(caller, (change) => reportRelease(change, body.computer_id, report))
    })
  }

  app.get(
    '/getSoftwareInstallationStatus',
    { config: operators, schema: { querystring: Type.Object(installation) } },
    async ({ caller, query }, reply) => {
      requireActsForComputer(caller, query.computer_id)
      const supply = await store.read(caller, ({ db }) => supplyOf(db, query.computer_id, query.url))
      return sendMarshalled(reply, newsDictionary(supplyNews(supply, store.clock())))
    },
  )

  app.get(
    '/getSoftwareReleaseListFromSoftwareProduct',
    { config: everyCaller, schema: { querystring: Product } },
    async ({ caller, query }, reply) => {
      const product = query.software_product_reference ?? productOf(query.software_release_url ?? '')
      return sendMarshalled(reply, await store.read(caller, ({ db }) => releasesOfProduct(db, product)))
    },
  )
}
