import { rememberedStore } from './store.ts'

/** `light` or `dark`. Without one, the system decides. */
const theme = rememberedStore('theme')

function applyTheme(): void {
  document.documentElement.dataset.theme = theme.get() ?? ''
}
applyTheme()
theme.subscribe(applyTheme)

export function toggleTheme(): void {
  const present = theme.get() ?? (matchMedia('(prefers-color-scheme: dark)').matches ? 'dark' : 'light')
  theme.set(present === 'dark' ? 'light' : 'dark')
}
