import { planFrontend } from '#services/frontend/plan'
import { FrontendNodeSetup, PlanInput } from '#types/frontend'
import { jsonFilter } from './json-filter.ts'

export function plan(): Promise<void> {
  return jsonFilter(PlanInput, planFrontend)
}

export async function setUp(directory: string): Promise<void> {
  const { setUpNode } = await import('#services/frontend/setup')
  return jsonFilter(FrontendNodeSetup, (setup) => setUpNode(directory, setup))
}
