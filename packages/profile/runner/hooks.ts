import type { InstanceContext } from '../recipes/recipe.ts'
import type { EngineContext } from './engine.ts'

/** What a running profile needs from its caller, which is the agent or `slapstack profile check`. */
export interface RunnerHooks
  extends Pick<InstanceContext, 'request' | 'install' | 'onTypes' | 'placeholder'>,
    Pick<EngineContext, 'log' | 'warn' | 'dryRun'> {
  /** Makes sure that the instance has its key and its certificate. */
  certify(): Promise<void>
}
