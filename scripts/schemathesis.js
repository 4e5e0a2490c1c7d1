import { join } from 'node:path'
import { log, progress, run, unlessCurrent } from './steps.js'

// Schemathesis has a virtual environment of its own, so that "npm test" does not have to install it.
const ENVIRONMENT = join('.cache', 'schemathesis')
const REQUIREMENTS = ['schemathesis==4.32.5', 'hypothesis==6.177.3']

log.preferredPath = join('.cache', 'schemathesis.log')
await unlessCurrent(join(ENVIRONMENT, 'stamp'), [...REQUIREMENTS, process.cwd()].join(' '), () => {
  progress('Installing schemathesis from PyPI')
  const pip = join(ENVIRONMENT, 'bin', 'pip')
  if (run('python3', '-m', 'venv', '--clear', ENVIRONMENT) && run(pip, 'install', '--quiet', ...REQUIREMENTS)) return
  progress(
    `${log.tail()}Could not install schemathesis. It needs Python's venv (python3-venv). Mend the error above, then try again.`,
  )
  process.exit(1)
})
